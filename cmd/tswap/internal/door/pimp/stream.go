package pimp

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/tensorswap/tswap/stream/pimp"
)

// rangeReader reads a pull's bytes, with one job for each range.
type rangeReader struct {
	client  *client
	ctx     context.Context
	cancel  context.CancelFunc
	request request

	mu    sync.Mutex
	size  int64 // of the whole stream
	asked int64 // bytes that jobs have been started for
	read  int64 // bytes that Read has returned
	// jobs have been started and not yet read, in the stream's order.
	jobs []pimp.Job
	// spent jobs are deleted only once the next has started. Until then they keep the
	// node's bundle open.
	spent   []pimp.Job
	current io.Reader // the output of jobs[0], once it is open
	end     int64     // the offset at which current ends
	// retryFrom is one past the offset at which jobs last expired. Jobs that expire again
	// before then are not asked for a third time.
	retryFrom int64
	err       error
}

// advance starts jobs until jobsAhead are running, and opens the first.
func (s *rangeReader) advance() (err error) {
	for len(s.jobs) < jobsAhead && s.asked < s.size {
		q := s.request
		q.Offset = s.asked
		q.Length = min(rangeSize, s.size-s.asked)
		j, err := s.client.start(s.ctx, q)
		s.jobs = append(s.jobs, j)
		s.asked += q.Length
		if err != nil {
			return err
		}
	}
	if len(s.jobs) == 0 {
		return io.EOF
	}
	r, err := s.client.Open(s.ctx, s.jobs[0])
	if err == nil {
		s.current = r
		s.end = min(s.read+rangeSize, s.size)
		s.discardSpent()
	}
	return err
}

func (s *rangeReader) discardSpent() {
	for _, j := range s.spent {
		s.client.discard(s.ctx, j)
	}
	s.spent = nil
}

func (s *rangeReader) Read(p []byte) (n int, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for n == 0 && s.err == nil && len(p) > 0 {
		if s.current == nil {
			s.err = s.advance()
		} else {
			n, s.err = s.readCurrent(p)
		}
		// Jobs expire if the reader or the swarm is slow.
		if errors.Is(s.err, pimp.ErrExpired) && s.read >= s.retryFrom {
			s.restartJobs()
		}
	}
	return n, s.err
}

// readCurrent reads from the first job, and drops that job when its output ends.
func (s *rangeReader) readCurrent(p []byte) (int, error) {
	n, err := s.current.Read(p)
	s.read += int64(n)
	ended := errors.Is(err, io.EOF) && !errors.Is(err, pimp.ErrStalled)
	if !ended && s.read <= s.end {
		return n, err
	}
	s.spent = append(s.spent, s.jobs[0])
	s.jobs = s.jobs[1:]
	s.current = nil
	if s.read != s.end {
		return n, fmt.Errorf("the door sent a range that does not end at byte %d", s.end)
	}
	return n, nil
}

// restartJobs drops every job, so that advance asks again from where the reader is.
func (s *rangeReader) restartJobs() {
	s.spent = append(s.spent, s.jobs...)
	s.jobs = nil
	s.current = nil
	s.err = nil
	s.asked = s.read
	s.retryFrom = s.read + 1
}

func (s *rangeReader) Close() error {
	s.cancel()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.spent = append(s.spent, s.jobs...)
	s.jobs = nil
	s.err = io.ErrClosedPipe
	s.discardSpent()
	s.client.close()
	return nil
}
