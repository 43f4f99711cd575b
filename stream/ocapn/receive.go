package ocapn

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// answer is the result of one of the peer's questions, as a target for further calls. It
// keeps only an object or an error, never data: the answer to a stream's call is the
// head of its chain, and would keep the whole chain in memory.
type answer struct {
	question slot
	ready    chan struct{}
	object   *Object
	err      error
}

var errNoObject = errors.New("the target of the call is not an object that this connection holds")

// receive acts on one message. An error ends the connection.
func (c *Conn) receive(text string) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() != nil {
		return context.Cause(c.ctx)
	}
	p := &parser{budget: c.cfg.MaxUnread - c.unread - len(text)}
	parsed, err := p.parse(text)
	if err != nil {
		return err
	}
	m, _ := parsed.(map[string]any)
	switch kind := field(m, "type"); kind {
	case "CTP_BOOTSTRAP":
		offer := &Object{Methods: map[string]Method{"": func(context.Context, []any) (any, error) {
			if c.bootstrap == nil {
				return Undefined{}, nil
			}
			return c.bootstrap, nil
		}}}
		return c.start(m, answered(offer), incoming{value: []any{"", []any{}}})
	case "CTP_CALL":
		target, err := parseSlot(m["target"])
		if err != nil {
			return err
		}
		call, err := c.unpack(p, m["method"])
		if err != nil {
			return err
		}
		return c.start(m, c.find(target), call)
	case "CTP_RETURN":
		return c.resolve(p, m, 'q', "answerID", "result", "exception")
	case "CTP_RESOLVE":
		return c.resolve(p, m, 'p', "promiseID", "res", "rej")
	case "CTP_DROP":
		return c.handleDrop(m)
	case "CTP_DISCONNECT":
		if reason := field(m, "reason"); reason != "" {
			return fmt.Errorf("the peer left, saying: %s", clip(strings.TrimPrefix(reason, ErrDisconnected.Error()+": ")))
		}
		return errors.New("the peer left")
	default:
		return fmt.Errorf("a message has the unknown type %.40q", kind)
	}
}

// unpack decodes capdata, and charges all that its message has cost to c.unread.
func (c *Conn) unpack(p *parser, capdata any) (got incoming, err error) {
	record, _ := capdata.(map[string]any)
	body, err := p.parse(field(record, "body"))
	slots, _ := record["slots"].([]any)
	for i := 0; i < len(slots) && err == nil; i++ {
		p.budget -= recordCost
		if p.budget < 0 {
			return got, errUnread
		}
		slots[i], err = c.importSlot(slots[i], &got)
	}
	if err != nil {
		return got, err
	}
	got.weight = c.cfg.MaxUnread - c.unread - p.budget
	c.unread += got.weight
	got.value, err = revive(body, slots)
	return got, err
}

func (c *Conn) resolve(p *parser, m map[string]any, kind byte, id, fulfilled, rejected string) error {
	s, err := parseSlot(m[id])
	if err != nil || s.kind != kind || s.sign != '-' {
		return fmt.Errorf("%.40q cannot be a message's %s", field(m, id), id)
	}
	capdata, isRejection := m[rejected]
	if !isRejection {
		capdata = m[fulfilled]
	}
	// It leaves the table first, so that no promise can come to wait for itself.
	promise := c.promises[s]
	delete(c.promises, s)
	got, err := c.unpack(p, capdata)
	switch {
	case promise == nil: // such as credit after the end of a stream
		c.free(got)
	case err != nil:
		c.fail(err)
		c.settle(promise, incoming{}, context.Cause(c.ctx))
	case isRejection:
		c.free(got)
		c.settle(promise, incoming{}, rejection(got.value))
	default:
		c.settle(promise, got, nil)
	}
	return err
}

func rejection(reason any) *Error {
	switch reason := reason.(type) {
	case *Error:
		return reason
	case string:
		return &Error{Message: clip(reason)}
	}
	return &Error{Message: "the peer rejected a promise with what is not an error"}
}

// handleDrop acts on a CTP_DROP.
func (c *Conn) handleDrop(m map[string]any) error {
	s, err := parseSlot(m["slotID"])
	if err != nil || s.sign != '-' {
		return fmt.Errorf("%.40q cannot be dropped", field(m, "slotID"))
	}
	delete(c.answers, s)
	if e := c.exports[s.id]; s.kind == 'o' && e != nil {
		// The count tells whether a message that names the object is still on its way.
		count, _ := m["decRefs"].(float64)
		e.sent -= count
		if e.sent <= 0 {
			delete(c.exports, e.id)
			delete(c.exported, e.object)
		}
	}
	return nil
}

func answered(o *Object) *answer {
	a := &answer{ready: make(chan struct{}), object: o}
	close(a.ready)
	return a
}

func (c *Conn) find(target slot) *answer {
	if a := c.answers[target]; a != nil {
		return a
	}
	if e := c.exports[target.id]; e != nil && target.kind == 'o' && target.sign == '-' {
		return answered(e.object)
	}
	return answered(nil)
}

// start runs a call, once its target is ready.
func (c *Conn) start(m map[string]any, target *answer, call incoming) error {
	question, err := parseSlot(m["questionID"])
	switch {
	case err != nil || question.kind != 'q' || c.answers[question] != nil:
		return fmt.Errorf("%.40q is not a new question", field(m, "questionID"))
	case c.calls >= c.cfg.MaxCalls:
		return fmt.Errorf("more than %d calls are running", c.cfg.MaxCalls)
	}
	a := &answer{question: question, ready: make(chan struct{})}
	c.answers[question] = a
	c.calls++
	send := c.resolver(`"type":"CTP_RETURN","answerID":"`+question.String()+`"`, "result", "exception")
	c.work.Go(func() {
		ctx, cancel := context.WithCancel(c.ctx)
		defer cancel()
		<-target.ready // an earlier call, which ends with the connection at the latest
		c.invoke(ctx, target, call.value, func(value any, err error) error {
			c.setAnswer(a, value, err)
			return send(value, err)
		})
		c.mu.Lock()
		defer c.mu.Unlock()
		c.calls--
		c.free(call)
	})
	return nil
}

// setAnswer records a call's result, and forgets the oldest beyond maxAnswers.
func (c *Conn) setAnswer(a *answer, value any, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	a.object, _ = value.(*Object)
	if err != nil {
		a.err = errors.New(clip(err.Error()))
	}
	close(a.ready)
	c.returned = append(c.returned, a)
	if len(c.returned) > maxAnswers {
		if old := c.returned[0]; c.answers[old.question] == old {
			delete(c.answers, old.question)
		}
		c.returned = c.returned[1:]
	}
}

// invoke calls reply once. For a stream it goes on after that.
func (c *Conn) invoke(ctx context.Context, target *answer, call any, reply resolver) {
	var (
		name     string
		args     []any
		isMethod bool
		result   any
		err      error
	)
	if parts, _ := call.([]any); len(parts) == 2 {
		args, _ = parts[1].([]any)
		name, isMethod = parts[0].(string)
	}
	switch o := target.object; {
	case target.err != nil:
		err = target.err
	case o == nil:
		err = errNoObject
	case !isMethod:
		err = errors.New("an object has methods, and is neither a function nor a record")
	case o.Streams[name].Open != nil && len(args) > 0:
		o.Streams[name].serve(ctx, c, args[0], reply)
		return
	case o.Streams[name].Open != nil:
		err = errNoNode
	case o.Methods[name] != nil:
		result, err = o.Methods[name](ctx, args)
	case name == "__getMethodNames__":
		result = o.names()
	default:
		err = &Error{"TypeError", fmt.Sprintf("%s has no method %.40q, only %q", o.Name, name, o.names())}
	}
	_ = reply(result, err) // the peer is told, or has gone
}

func (o *Object) names() []string {
	names := slices.AppendSeq(slices.AppendSeq([]string{}, maps.Keys(o.Methods)), maps.Keys(o.Streams))
	slices.Sort(names)
	return names
}
