package rig

import (
	"fmt"
	"strings"
)

// Door is what a client needs to use one of a daemon's doors.
type Door struct{ URL, Token string }

// Door returns the URL of a door that the daemon serves, and a new write token.
func (t *Tswap) Door(protocol string) (Door, error) {
	var self struct {
		Endpoints map[string]string `json:"endpoints"`
	}
	if err := t.RunJSON(&self, "id", "--json"); err != nil {
		return Door{}, err
	}
	if self.Endpoints[protocol] == "" {
		return Door{}, fmt.Errorf("the daemon of %s serves no %s", t.Repo, protocol)
	}
	token, err := t.Run("token", "create", "--scope", "write")
	return Door{self.Endpoints[protocol], strings.TrimSpace(token)}, err
}

// StartThrough is Start, with the door's token in the environment.
func (t *Tswap) StartThrough(d Door, args ...string) (*Process, error) {
	c := t.command(args)
	c.Env = append([]string{"TSWAP_TOKEN=" + d.Token}, c.Env...)
	return t.rig.Start(c)
}
