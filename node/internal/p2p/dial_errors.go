package p2p

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/quic-go/quic-go"
)

// explainedAddrs is how many of a peer's addresses an error gives a reason for.
const explainedAddrs = 3

var (
	// ErrUnreachable means that no connection could be made.
	ErrUnreachable = errors.New("unreachable")
	// ErrNoAddress is an ErrUnreachable for want of an address.
	ErrNoAddress = fmt.Errorf("%w: no address is known", ErrUnreachable)
)

// unreachable condenses libp2p's report of a failed dial, which has a line for each address.
func (h *Host) unreachable(err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, swarm.ErrNoAddresses) {
		return ErrNoAddress
	}
	failed, ok := errors.AsType[*swarm.DialError](err)
	if !ok || len(failed.DialErrors) == 0 {
		return fmt.Errorf("%w: %s", ErrUnreachable, h.dialFailure(nil, err))
	}
	var reasons []string
	for _, e := range failed.DialErrors {
		if isKeyMismatch(e.Cause) { // which explains all the other addresses too
			return fmt.Errorf("%w: it took the connection, but not the handshake; check that both have the same swarm.key, or none", ErrUnreachable)
		}
		reasons = append(reasons, fmt.Sprintf("%s: %s", e.Address, h.dialFailure(e.Address, e.Cause)))
	}
	return fmt.Errorf("%w: %s", ErrUnreachable, strings.Join(reasons[:min(len(reasons), explainedAddrs)], ", "))
}

// isKeyMismatch reports whether a peer spoke, and could not be understood. That is how it
// looks when only one side has a swarm key, or they have two.
func isKeyMismatch(err error) bool {
	_, otherPeer := errors.AsType[sec.ErrPeerIDMismatch](err)
	return strings.Contains(err.Error(), "failed to negotiate security protocol") && !errors.Is(err, errSilent) && !otherPeer
}

// dialFailure says in a few words why addr could not be dialed.
func (h *Host) dialFailure(addr ma.Multiaddr, err error) string {
	const tooMany = "it may have too many connections, from this address or in all"
	timedOut := errors.Is(err, context.DeadlineExceeded) || errors.Is(err, os.ErrDeadlineExceeded)
	wrongPeer, isWrongPeer := errors.AsType[sec.ErrPeerIDMismatch](err)
	refusal, isQUIC := errors.AsType[*quic.TransportError](err)
	switch {
	case isWrongPeer:
		return "answered by another peer, " + wrongPeer.Actual.String()
	case errors.Is(err, swarm.ErrGaterDisallowedConnection):
		return "this node refuses it"
	case errors.Is(err, network.ErrResourceLimitExceeded), errors.Is(err, syscall.EMFILE), strings.Contains(err.Error(), "limit exceeded"):
		return "this node has too many connections or open files"
	case errors.Is(err, swarm.ErrNoTransport) && h.Keyed() && has(addr, ma.P_QUIC_V1):
		return "QUIC cannot be used with a swarm.key"
	case isQUIC && refusal.ErrorCode == quic.ConnectionRefused:
		return "it refused the connection; " + tooMany
	case errors.Is(err, errSilent) && timedOut:
		return "it took the connection, and never answered"
	case errors.Is(err, errSilent):
		return "it closed the connection without a word; " + tooMany
	case timedOut:
		return "timed out"
	}
	return oneLine(cause(err).Error())
}

func oneLine(s string) string { return strings.Join(strings.Fields(s), " ") }
