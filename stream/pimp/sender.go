package pimp

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"slices"
	"sync"
)

// trigger is the request that starts a job.
type trigger struct {
	Job
	Payload json.RawMessage `json:"payload"`
}

// Sender is the http.Handler that takes triggers. It answers 202, and runs each job
// once however often it is triggered. Its fields must not change once it serves.
type Sender struct {
	// Accept checks a request and its payload. It must be quick and start nothing:
	// for a repeated trigger, the task is dropped.
	Accept func(r *http.Request, jobID string, payload json.RawMessage) (Task, error)
	// Buffer, if set, is served at the trigger's own host. It is written directly.
	Buffer *Buffer
	// Allow lists the other buffers that a writeUrl may name, as https://HOST[:PORT].
	Allow []string
	// Client writes to those, and holds the sender's settings.
	Client Client

	mu      sync.Mutex
	jobs    map[string]context.CancelCauseFunc // by writeUrl, until they expire
	closed  bool
	running sync.WaitGroup
}

func (s *Sender) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	serve(s.Client.Config, endpoint(s.serveTrigger), w, r)
}

func (s *Sender) serveTrigger(w http.ResponseWriter, r *http.Request) error {
	if r.Method != http.MethodPost {
		return refuse(http.StatusMethodNotAllowed, "a trigger is a POST")
	}
	var t trigger
	if err := readBody(w, r, maxSmallBody, &t); err != nil {
		return err
	}
	if err := checkJob(t.ID, t.WriteKey); err != nil {
		return err
	}
	task, err := s.Accept(r, t.ID, t.Payload)
	if err != nil {
		return err
	}
	u, err := url.Parse(t.WriteURL)
	switch {
	case s.Buffer != nil && t.WriteURL == "https://"+r.Host+writePath(t.ID):
		err = s.startLocal(t.Job, task)
	case err == nil && u.Scheme == "https" && u.User == nil && slices.Contains(s.Allow, "https://"+u.Host):
		err = s.start(context.Background(), t.Job, s.Client.sink(t.Job), firstWrite, task, func() (bool, error) { return s.jobs[t.WriteURL] == nil, nil })
	default:
		err = refuse(http.StatusForbidden, "the writeUrl is not one that this sender writes to")
	}
	if err == nil {
		reply(w, http.StatusAccepted, map[string]string{"jobId": t.ID})
	}
	return err
}

func (s *Sender) startLocal(to Job, task Task) error {
	j, err := s.Buffer.findWithKey(to.ID, to.WriteKey)
	if err != nil {
		return err
	}
	put := func(_ context.Context, chunks []chunk) error {
		_, err := s.Buffer.write(j, chunks)
		return err
	}
	return s.start(j.ctx, to, put, unpaced, task, func() (bool, error) { return s.Buffer.claim(j) })
}

// start runs a task if claim, which is called under s.mu, says that it is the first.
func (s *Sender) start(parent context.Context, to Job, put sink, budget int, task Task, claim func() (bool, error)) error {
	cfg := s.Client.Config.withDefaults()
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.closed:
		return errClosed
	case s.jobs == nil:
		s.jobs = map[string]context.CancelCauseFunc{}
	case s.jobs[to.WriteURL] != nil:
		return nil
	case len(s.jobs) >= cfg.MaxJobs:
		return refuse(http.StatusTooManyRequests, "the sender has %d jobs, which is its limit", cfg.MaxJobs)
	}
	if first, err := claim(); !first {
		return err
	}
	alive, expire := context.WithTimeoutCause(parent, cfg.TTL, ErrExpired)
	ctx, cancel := context.WithCancelCause(alive)
	s.jobs[to.WriteURL] = cancel
	s.running.Go(func() {
		defer expire()
		_ = send(ctx, cfg, to.ID, put, budget, task) // the consumer is told
		<-ctx.Done()
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.jobs, to.WriteURL)
	})
	return nil
}

// Close fails the jobs that are running, and waits for them. It comes before the
// Buffer's.
func (s *Sender) Close() {
	s.mu.Lock()
	s.closed = true
	for _, cancel := range s.jobs {
		cancel(errClosed)
	}
	s.mu.Unlock()
	s.running.Wait()
}
