package tensorswap

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"iter"
	"math"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/tensorswap/internal/message"
)

// signedBytes returns what a seal's signature is over: every field of the seal and of
// the gradient, and the recipient, so that it cannot be passed on to another.
func signedBytes(to peer.ID, seal message.Seal, g *message.Gradient) []byte {
	seal.Signature = nil
	sum := sha256.Sum256(message.Append(message.Append([]byte(to), &seal), g))
	return append([]byte("tensorswap gradient:"), sum[:]...)
}

// takeGradient answers a Gradient with a Receipt. A peer without the extension sends no
// seal and knows no Receipt, so its gradient is dropped in silence.
func (s *responder) takeGradient(m *message.Gradient) error {
	seal := s.seal
	s.seal = nil
	if !s.has(featureGradients) {
		return nil
	}
	receipt := &message.Receipt{Status: message.AlreadyHeld}
	fresh, err := s.accept(seal, m)
	if err != nil {
		reason := err.Error()
		receipt.Status = message.Refused
		receipt.Reason = strings.ToValidUTF8(reason[:min(len(reason), message.MaxReasonSize)], "")
	} else if fresh {
		receipt.Status = message.Stored
	}
	return s.send(message.Append(nil, receipt), nil)
}

// accept checks a gradient's signature and puts it in the inbox.
func (s *responder) accept(seal *message.Seal, m *message.Gradient) (fresh bool, err error) {
	if s.w.cfg.Inbox == nil {
		return false, errors.New("this node takes no gradients")
	}
	if seal == nil {
		return false, errors.New("the gradient is not signed")
	}
	ok, err := s.conn.RemotePublicKey().Verify(signedBytes(s.conn.LocalPeer(), *seal, m), seal.Signature)
	if !ok || err != nil {
		return false, errors.New("the gradient's signature is wrong")
	}
	g := &wire.Gradient{
		Count:        int(min(seal.Count, math.MaxInt32)),
		DType:        m.DType,
		Shape:        []int64{},
		Checksum:     m.Checksum,
		Data:         m.Data,
		Content:      seal.Content,
		LearningRate: m.Metadata.LearningRate,
		BatchSize:    m.Metadata.BatchSize,
		Time:         time.UnixMilli(int64(min(m.Metadata.Timestamp, 1<<47))).UTC(),
	}
	g.Round, g.Name, _ = strings.Cut(m.ID, "/")
	for _, n := range m.Shape {
		g.Shape = append(g.Shape, int64(min(n, math.MaxInt64)))
	}
	return s.w.cfg.Inbox.Put(s.conn.RemotePeer(), g)
}

// SendGradients sends each gradient on a stream on which Protocol has been agreed,
// and then resets it. It returns how many of them the peer did not hold already.
// It stops at the first that is refused.
func (w *Wire) SendGradients(ctx context.Context, s network.Stream, all iter.Seq2[*wire.Gradient, error]) (fresh int, err error) {
	defer s.Reset() //nolint:errcheck // every answer is in
	stop := context.AfterFunc(ctx, func() { _ = s.Reset() })
	defer stop()
	in, out := message.NewReader(s, nil), wire.Patient(s)
	exchange := func(frames []byte) (m message.Message, err error) {
		_, err = out.Write(frames)
		if err == nil {
			m, err = in.Next()
		}
		if err != nil && ctx.Err() != nil {
			err = context.Cause(ctx)
		}
		return m, err
	}
	_ = s.SetReadDeadline(time.Now().Add(gradientHelloTimeout))
	m, err := exchange(message.Append(nil, &message.Hello{Features: featureGradients}))
	if hello, ok := m.(*message.Hello); !ok || hello.Features&featureGradients == 0 {
		return 0, cmp.Or(err, errors.New("it takes no gradients"))
	}
	for g, err := range all {
		if err != nil {
			return fresh, err
		}
		frames, err := w.seal(s.Conn().RemotePeer(), g)
		if err != nil {
			return fresh, err
		}
		// The peer may have to fetch the data first, and gives up by itself if that stalls.
		_ = s.SetReadDeadline(time.Now().Add(receiptTimeout))
		m, err := exchange(frames)
		receipt, ok := m.(*message.Receipt)
		switch {
		case !ok:
			return fresh, cmp.Or(err, errors.New("it sent no receipt"))
		case receipt.Status == message.Stored:
			fresh++
		case receipt.Status != message.AlreadyHeld:
			return fresh, fmt.Errorf("it refused %q: %s", g.Name, receipt.Reason)
		}
	}
	return fresh, nil
}

const (
	gradientHelloTimeout = 30 * time.Second
	receiptTimeout       = time.Hour
)

// seal returns the frames of a signed gradient.
func (w *Wire) seal(to peer.ID, g *wire.Gradient) (_ []byte, err error) {
	m := &message.Gradient{
		ID: g.Round + "/" + g.Name, Data: g.Data, DType: g.DType, Checksum: g.Checksum,
		Metadata: message.GradientMeta{LearningRate: g.LearningRate, BatchSize: g.BatchSize, Timestamp: uint64(g.Time.UnixMilli())},
	}
	for _, n := range g.Shape {
		m.Shape = append(m.Shape, uint64(n))
	}
	seal := message.Seal{Count: uint32(g.Count), Content: g.Content}
	key := w.host.Peerstore().PrivKey(w.host.ID())
	seal.Signature, err = key.Sign(signedBytes(to, seal, m))
	if err != nil {
		return nil, err
	}
	return message.Append(message.Append(nil, &seal), m), nil
}
