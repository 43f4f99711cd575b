// Package pimp implements the draft of the Polling Inverse Messaging Protocol,
// version 0.5.0: a stream for clients that can only poll HTTPS for text.
//
// A consumer ([Client]) registers a job with a [Buffer] and triggers a [Sender],
// which writes numbered chunks to the buffer while the consumer polls for them.
// Every request may be lost, repeated or late: the first write of an index wins, a
// job is started once, and a consumer reads only contiguous indices.
package pimp

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"mime"
	"net/http"
	"regexp"
	"strings"
	"time"
	"unicode/utf8"
)

const (
	maxBody      = 16 << 20 // of a write or a poll: ten full chunks, every byte escaped
	maxSmallBody = 1 << 20  // of any other message
	pageSize     = 2 << 20  // a poll's answer ends with the chunk that reaches this
	maxErrorText = 4096
	minKey       = 32
	maxKey       = 4096
	maxWait      = 20 * time.Second
)

// Config holds the settings of all three roles. A zero field takes its default.
type Config struct {
	// TTL is how long a job lasts from its registration: 5 minutes.
	TTL time.Duration
	// A sender flushes at MaxChunksPerBatch (10) or after FlushInterval (250 ms).
	MaxChunksPerBatch int
	FlushInterval     time.Duration
	// A consumer waits PollInterval (500 ms) after an empty poll, and doubles that
	// up to MaxPollInterval (5 s). Failed requests are retried at the same pace.
	PollInterval, MaxPollInterval time.Duration
	// StallTimeout is how long either side goes on without progress: 30 s.
	StallTimeout time.Duration
	// MaxValue bounds a chunk's value: 256 KiB.
	MaxValue int
	// A buffer takes MaxJobSize bytes of envelopes (50 MiB) and MaxChunks (16,384)
	// for a job, and holds MaxJobs (1,024) and MaxTotalSize bytes (1 GiB) in all.
	MaxJobSize, MaxTotalSize int64
	MaxChunks, MaxJobs       int
	// BehindTLSProxy lets a server answer requests that reach it in the clear.
	BehindTLSProxy bool
}

func (c Config) withDefaults() Config {
	c.TTL = cmp.Or(c.TTL, 5*time.Minute)
	c.StallTimeout = cmp.Or(c.StallTimeout, 30*time.Second)
	c.MaxChunksPerBatch = cmp.Or(c.MaxChunksPerBatch, 10)
	c.FlushInterval = cmp.Or(c.FlushInterval, 250*time.Millisecond)
	c.PollInterval = cmp.Or(c.PollInterval, 500*time.Millisecond)
	c.MaxPollInterval = cmp.Or(c.MaxPollInterval, 5*time.Second)
	c.MaxValue = max(cmp.Or(c.MaxValue, 256<<10), utf8.UTFMax)
	c.MaxJobSize = cmp.Or(c.MaxJobSize, 50<<20)
	c.MaxTotalSize = cmp.Or(c.MaxTotalSize, 1<<30)
	c.MaxChunks = cmp.Or(c.MaxChunks, 1<<14)
	c.MaxJobs = cmp.Or(c.MaxJobs, 1024)
	return c
}

// State is where a job stands.
type State string

// The states. A buffer cannot tell an expired job from one that it never had.
const (
	Created   State = "CREATED"
	Active    State = "ACTIVE"
	Completed State = "COMPLETED"
	Failed    State = "FAILED"
	Expired   State = "EXPIRED"
)

// StatusError is a refusal, with its HTTP status. Callbacks return one to choose the
// status; any other error is a 500.
type StatusError struct {
	Status  int
	Message string
}

func (e *StatusError) Error() string { return e.Message }

// Is matches any refusal of the same status.
func (e *StatusError) Is(target error) bool {
	other, ok := target.(*StatusError)
	return ok && other.Status == e.Status
}

func refuse(status int, format string, args ...any) error {
	return &StatusError{status, fmt.Sprintf(format, args...)}
}

// JobError is the text with which a sender failed a job.
type JobError string

func (e JobError) Error() string { return string(e) }

var (
	// ErrExpired means that the buffer does not hold the job.
	ErrExpired = refuse(http.StatusNotFound, "the job is unknown or has expired")
	// ErrStalled means that nothing moved for Config.StallTimeout.
	ErrStalled = errors.New("the job has stalled")
)

// The values of Metadata's ContentEncoding and Compression.
const (
	Base64   = "base64"
	Identity = "identity"
	Gzip     = "gzip"
)

// Metadata is a job's first chunk.
type Metadata struct {
	// A sender's defaults are application/octet-stream and Base64. Identity is for
	// what is known to be UTF-8, and gives way to Base64 under Gzip.
	ContentType     string `json:"contentType"`
	ContentEncoding string `json:"contentEncoding"`
	// Compression is Gzip, "none" or empty. Senders and consumers apply it.
	Compression string `json:"compression,omitempty"`
	// ContentLength, if known, counts the bytes as compressed.
	ContentLength *int64 `json:"contentLength,omitempty"`
	// Meta is the application's.
	Meta json.RawMessage `json:"meta,omitempty"`
}

// Describe returns the metadata for sending payload uncompressed: as it stands if
// it is text in valid UTF-8, and otherwise in base64.
func Describe(contentType string, payload []byte) Metadata {
	m := Metadata{ContentType: contentType, ContentEncoding: Base64, ContentLength: new(int64(len(payload)))}
	kind, _, _ := mime.ParseMediaType(contentType)
	if (strings.HasPrefix(kind, "text/") || kind == "application/json" || strings.HasSuffix(kind, "+json")) && utf8.Valid(payload) {
		m.ContentEncoding = Identity
	}
	return m
}

func parseMetadata(value string) (m Metadata, err error) {
	err = json.Unmarshal([]byte(value), &m)
	switch {
	case err != nil:
		return m, fmt.Errorf("chunk 0 is not metadata: %w", err)
	case m.ContentType == "" || m.ContentEncoding != Base64 && m.ContentEncoding != Identity:
		return m, errors.New("the metadata needs a contentType, and a contentEncoding of base64 or identity")
	case m.Compression != "" && m.Compression != "none" && m.Compression != Gzip:
		return m, errors.New("the metadata's compression is neither none nor gzip")
	case m.ContentLength != nil && *m.ContentLength < 0:
		return m, errors.New("the metadata's contentLength is negative")
	}
	return m, nil
}

// chunk is the envelope.
type chunk struct {
	JobID     string  `json:"jobId"`
	Index     int     `json:"index"`
	Value     string  `json:"value"`
	Done      bool    `json:"done"`
	Error     *string `json:"error"`
	CreatedAt int64   `json:"createdAt"`
}

func (c chunk) final() bool { return c.Done || c.Error != nil }

// errorChunk returns the chunk that fails a job.
func errorChunk(job string, index int, why error) chunk {
	text := why.Error()
	text = strings.ToValidUTF8(text[:min(len(text), maxErrorText)], "")
	return chunk{JobID: job, Index: index, Done: true, Error: &text, CreatedAt: time.Now().UnixMilli()}
}

// batch is the body of a write.
type batch struct {
	Chunks []chunk `json:"chunks"`
}

// Job names a job, and holds the key that writes to it.
type Job struct {
	ID       string `json:"jobId"`
	WriteURL string `json:"writeUrl"`
	WriteKey string `json:"writeKey"`
}

// NewJob makes up a job for the buffer at a URL such as https://host:port.
func NewJob(buffer string) Job {
	var b [16]byte
	_, _ = rand.Read(b[:])  // it cannot fail
	b[6] = b[6]&0x0f | 0x40 // UUID version 4
	b[8] = b[8]&0x3f | 0x80 // and its variant
	id := fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
	return Job{id, strings.TrimSuffix(buffer, "/") + writePath(id), rand.Text() + rand.Text()}
}

func writePath(id string) string { return "/pimp/" + id + "/chunks" }

func (j Job) url() string { return strings.TrimSuffix(j.WriteURL, "/chunks") }

var uuid4 = regexp.MustCompile(`^(?i)[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$`)

func checkJob(id, key string) error {
	if !uuid4.MatchString(id) || len(key) < minKey || len(key) > maxKey {
		return refuse(http.StatusBadRequest, "a job needs a UUIDv4 as its jobId, and a writeKey of %d to %d characters", minKey, maxKey)
	}
	return nil
}
