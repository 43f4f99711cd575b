package aqueduct

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"testing"
	"time"
)

// plan is what will be done with one channel.
type plan struct {
	mode     Mode
	backward bool  // its maker receives
	ending   error // ErrCancelled, ErrClosed, or nil to finish
	letters  []*letter
}

// letter is one message, and what each side makes of it.
type letter struct {
	id, size int
	carries  []*plan
	// gentle says that no channel on its way is cancelled or closed.
	gentle, reliable bool
	receipt          *Receipt
	seen             int
}

// drama plays a random tree of channels, at both ends.
type drama struct {
	*lab
	random  *rand.Rand
	letters []*letter
	actors  sync.WaitGroup
}

func (d *drama) write(p *plan, length, depth int, gentle bool) *plan {
	gentle = gentle && p.ending == nil
	for range length {
		m := &letter{id: len(d.letters), size: []int{4, 300, 900, 5000}[d.random.IntN(4)], gentle: gentle}
		m.reliable = p.mode != Unreliable || m.size > maxDatagram
		d.letters, p.letters = append(d.letters, m), append(p.letters, m)
		for depth > 0 && len(m.carries) < 3 && d.random.IntN(3) == 0 {
			child := &plan{mode: []Mode{Ordered, Unordered, Unreliable, Unreliable, Oneshot}[d.random.IntN(5)], backward: d.random.IntN(3) == 0, ending: []error{ErrCancelled, ErrClosed, nil, nil, nil, nil}[d.random.IntN(6)]}
			length := d.random.IntN(7)
			if child.mode == Oneshot {
				length = min(length, 1)
			}
			m.carries = append(m.carries, d.write(child, length, depth-1, gentle))
		}
	}
	return p
}

func (d *drama) act(p *plan, e End) {
	if s, ok := e.(*Sender); ok {
		d.actors.Go(func() { d.speak(p, s) })
	} else {
		d.actors.Go(func() { d.hear(p, e.(*Receiver)) })
	}
}

func (d *drama) speak(p *plan, s *Sender) {
	s.SetMode(p.mode)
	for _, m := range p.letters {
		var ends []End
		for _, child := range m.carries {
			switch {
			case !child.backward:
				ends = append(ends, NewSender(child.mode))
			case child.mode == Oneshot:
				ends = append(ends, NewOneshotReceiver())
			default:
				ends = append(ends, NewReceiver())
			}
		}
		payload := make([]byte, m.size)
		binary.BigEndian.PutUint32(payload, uint32(m.id))
		var err error
		if m.receipt, err = s.Send(d.Context(), payload, ends...); err != nil {
			d.expected(err)
			break
		}
		for i, e := range ends {
			d.act(m.carries[i], e)
		}
		time.Sleep(time.Duration(m.id%5) * 3 * time.Millisecond)
	}
	if errors.Is(p.ending, ErrCancelled) {
		s.Cancel()
	}
	s.Finish()
	d.expected(s.Wait(d.Context()))
}

func (d *drama) hear(p *plan, r *Receiver) {
	for n, previous := 0, -1; !errors.Is(p.ending, ErrClosed) || n < len(p.letters)/2; n++ {
		got, err := r.Recv(d.Context())
		if err != nil {
			d.expected(err)
			return
		}
		m := d.letters[binary.BigEndian.Uint32(got.Payload)]
		m.seen++
		if len(got.Payload) != m.size || got.Attachments() != len(m.carries) || p.mode == Ordered && m.id < previous {
			d.Errorf("message %d came damaged or out of order", m.id)
		}
		for i, child := range m.carries {
			if child.backward {
				d.act(child, got.Sender(i))
			} else {
				d.act(child, got.Receiver(i))
			}
		}
		previous = m.id
		time.Sleep(time.Duration(m.id%3) * 10 * time.Millisecond)
	}
	r.Close()
}

func (d *drama) expected(err error) {
	for _, want := range []error{nil, io.EOF, ErrCancelled, ErrClosed, ErrLost} {
		if errors.Is(err, want) {
			return
		}
	}
	d.Error(err)
}

func TestUnderLossBothSidesAgreeAndNothingIsLeft(t *testing.T) {
	var delivered, nacked, cascaded int
	for seed := range uint64(12) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			simulate(t, func(l *lab) {
				l.path.random = rand.New(rand.NewPCG(seed, 1))
				s, r := l.pair(Limits{})
				l.path.set(0.15, 30*time.Millisecond)
				d := &drama{lab: l, random: rand.New(rand.NewPCG(seed, 2))}
				root := d.write(&plan{mode: min(Mode(seed), Unreliable)}, 40, 3, true)
				d.act(root, s)
				d.act(root, r)
				d.actors.Wait()
				for _, m := range d.letters {
					fate := ErrLost
					if m.receipt != nil {
						fate = m.receipt.Wait(l.Context())
					}
					// Cancel and Close drop what is delivered and unread. Nothing else may.
					d.expected(fate)
					if m.seen > 1 || m.seen == 1 && fate != nil || m.seen == 0 && fate == nil && m.gentle {
						t.Errorf("message %d was seen %d times, and its sender was told %v", m.id, m.seen, fate)
					}
					switch {
					case fate == nil:
						delivered++
					case m.receipt == nil || !m.gentle:
					case m.reliable: // so its channel was lost
						cascaded++
					default:
						nacked++
					}
				}
				time.Sleep(2 * resetTimeout)
				l.wantEnds(0, s.conn, r.conn)
				l.path.set(0, 0)
				if l.path.dropped == 0 || l.path.reordered == 0 {
					t.Errorf("%d packets were dropped and %d reordered", l.path.dropped, l.path.reordered)
				}
			})
		})
	}
	t.Logf("%d delivered, %d nacked, %d lost by cascade", delivered, nacked, cascaded)
	if delivered == 0 || nacked == 0 || cascaded == 0 {
		t.Error("some fate was never met")
	}
}
