package main

import (
	"context"
	"slices"

	"github.com/tensorswap/tswap/cmd/tswap/internal/config"
	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/cmd/tswap/internal/daemon"
	"github.com/tensorswap/tswap/cmd/tswap/internal/guard"
	"github.com/tensorswap/tswap/node"
)

// checkDaemon compares another process's daemon with this command's settings. If that lacks a
// guard, the calls that need one will fail. Any other flag that it ignores gets a warning.
func (a *app) checkDaemon(ctx context.Context, conn *daemon.Conn, needs networkNeed) error {
	access, err := control.Access.Call(ctx, conn.Client, control.None{}, nil)
	if err != nil {
		return err
	}
	asked := guard.Of(a.settings)
	running := access.Guards
	if running == nil {
		a.lapses = unconfirmed(asked, *conn.Other)
	} else {
		a.lapses = slices.DeleteFunc(guard.Lapses(asked, *running), func(l guard.Lapse) bool { return !a.asksFor(l.Setting) })
		a.lapses = append(a.lapses, access.Lapses...)
	}
	refusal := guard.Error(a.settings.Node.Repo, a.lapses)
	conn.Client.Refuse(refusal)
	if needs == examining {
		return nil
	}
	insisted := slices.ContainsFunc(a.lapses, func(l guard.Lapse) bool { return l.Setting == "network" || a.setByFlag(l.Setting) })
	if refusal != nil && (needs == online || insisted) {
		return refusal
	}
	for _, v := range a.values {
		perCall := v.Key.Name == "timeout" || v.Key.Name == "profile"
		agrees := v.Key.Name == "network" && conn.Other.Network == a.settings.Node.Network ||
			v.Key.Name == "allow" && running != nil && sameItems(asked.Allow, running.Allow)
		if v.Origin == config.FromFlag && !perCall && !agrees {
			a.note("warning: --%s has no effect: the running daemon keeps the setting that it started with", v.Key.Flag)
		}
	}
	return nil
}

// asksFor reports whether this command asks for a guard. The daemon checks the config file
// itself, since it alone knows what was overridden when it started.
func (a *app) asksFor(setting string) bool {
	switch setting {
	case guard.SwarmKey, "network":
		return true
	case "listen", "http": // in the environment, these are meant for a daemon
		return a.setByFlag(setting)
	}
	return slices.ContainsFunc(a.values, func(v config.Value) bool {
		return v.Key.Name == setting && (v.Origin == config.FromFlag || v.Origin == config.FromEnv)
	})
}

// unconfirmed is guard.Lapses for a daemon of a release that does not tell its guards.
func unconfirmed(asked guard.Set, running control.Identity) (lapses []guard.Lapse) {
	const older = "is older than this command, and cannot say whether it has that"
	if asked.Private && running.Network != node.Private {
		lapses = append(lapses, guard.Lapse{Setting: "network", Asked: "the network is set to private", Found: "is on the public one"})
	}
	if asked.SwarmKey != "" {
		lapses = append(lapses, guard.Lapse{Setting: guard.SwarmKey, Asked: "the repo has a swarm key", Found: older})
	}
	if len(asked.Allow) > 0 {
		lapses = append(lapses, guard.Lapse{Setting: "allow", Asked: "an allow-list is set", Found: older})
	}
	return lapses
}

func sameItems(a, b []string) bool {
	set := func(items []string) []string { return slices.Compact(slices.Sorted(slices.Values(items))) }
	return slices.Equal(set(a), set(b))
}
