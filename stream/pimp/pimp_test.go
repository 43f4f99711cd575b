package pimp

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"math/rand/v2"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
	"unicode/utf8"
)

func TestTheDefaultsAreTheDrafts(t *testing.T) {
	c := Config{}.withDefaults()
	got := []int64{c.TTL.Milliseconds(), int64(c.MaxChunksPerBatch), c.FlushInterval.Milliseconds(), c.PollInterval.Milliseconds(),
		c.MaxPollInterval.Milliseconds(), c.StallTimeout.Milliseconds(), int64(c.MaxValue), c.MaxJobSize}
	if want := []int64{300000, 10, 250, 500, 5000, 30000, 262144, 50 << 20}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestWritesAreIdempotentAndMoveTheState(t *testing.T) {
	inWorld(t, Config{}, func(w *world) {
		poll := func(query, want string) { w.Helper(); w.expect(200, want, "GET", w.job.url()+query, "", "") }
		poll("?from=3", `{"chunks":[],"nextIndex":3,"state":"CREATED"}`)
		w.post(400, "contentType", chunk{Value: "{}"})
		w.post(201, `"written":1`, chunk{Value: textMeta})
		w.post(200, `"duplicates":1,"written":0`, chunk{Value: "the first write wins"})
		w.post(201, `"duplicates":1,"written":1`, chunk{}, chunk{Index: 2, Value: "b", Done: true})
		poll("?from=1", `"nextIndex":3,"state":"ACTIVE"`)
		w.post(409, "last", chunk{Index: 1, Value: "not kept"}, chunk{Index: 3})
		w.post(409, "last", chunk{Index: 1, Done: true})
		w.post(400, "jobId", chunk{JobID: "another", Index: 1})
		w.post(400, "index", chunk{Index: -1})
		w.post(201, "", chunk{Index: 1, Value: "a"})
		poll("", `"state":"COMPLETED"`)
		if got, err := w.read(); got != "ab" || err != nil {
			t.Errorf("read %q, %v", got, err)
		}
		w.expect(400, "from", "GET", w.job.url()+"?from=-1", "", "")
	})
}

func TestAKeyOpensOneJob(t *testing.T) {
	inWorld(t, Config{}, func(w *world) {
		other := NewJob(home)
		key := `{"writeKey":"` + other.WriteKey + `"}`
		w.expect(401, "no token", "PUT", other.url(), "", key)
		w.expect(400, "UUIDv4", "PUT", home+"/pimp/guessable", "token", key)
		w.expect(400, "writeKey", "PUT", other.url(), "token", `{"writeKey":"short"}`)
		w.expect(201, "300000", "PUT", other.url(), "token", key)
		w.expect(200, "300000", "PUT", other.url(), "token", key)
		w.expect(401, "", "PUT", w.job.url(), "token", key)
		w.expect(401, "", "POST", w.job.WriteURL, other.WriteKey, "{}")
		w.expect(401, "", "DELETE", w.job.url(), other.WriteKey, "")
		w.expect(403, "HTTPS", "GET", "http://buffer.test/pimp/"+w.job.ID, "", "")
		w.expect(204, "", "OPTIONS", w.job.WriteURL, "", "")
		w.job.WriteKey = other.WriteKey
		if err := w.client.Trigger(w.Context(), home+"/trigger", w.job, nil); !errors.Is(err, &StatusError{Status: 401}) {
			t.Errorf("a trigger with another job's key: %v", err)
		}
		if err := w.client.Register(w.Context(), NewJob("http://buffer.test")); err == nil || !strings.Contains(err.Error(), "not an HTTPS URL") {
			t.Errorf("a key went in the clear: %v", err)
		}
	})
}

func TestLimits(t *testing.T) {
	inWorld(t, Config{MaxValue: 500, MaxChunks: 8, MaxJobSize: 1000, MaxTotalSize: 1300, MaxJobs: 2}, func(w *world) {
		full := strings.Repeat("x", 500)
		w.post(413, "too large", chunk{Index: 1, Value: full + "x"})
		w.post(413, "8 chunks", chunk{Index: 8})
		w.post(413, "1000 bytes", chunk{Index: 1, Value: full}, chunk{Index: 2, Value: full})
		w.expect(413, "at most", "POST", w.job.WriteURL, w.job.WriteKey, strings.Repeat(" ", maxBody+1))
		w.task = saying(Metadata{}, full+full, nil)
		w.trigger()
		if _, err := w.read(); !errors.As(err, new(JobError)) || w.buffer.State(w.job.ID) != Failed {
			t.Errorf("a job past its limit: %v", err)
		}
		w.job = NewJob(home)
		w.check(w.client.Register(w.Context(), w.job))
		w.expect(429, "2 jobs", "PUT", NewJob(home).url(), "token", `{"writeKey":"`+full+`"}`)
		w.post(507, "full", chunk{Index: 1, Value: full}, chunk{Index: 2, Value: full[:240]})
	})
}

func TestAJobIsEvictedAtItsTTLAcrossARestart(t *testing.T) {
	inWorld(t, Config{}, func(w *world) {
		w.post(201, "", chunk{Value: textMeta})
		time.Sleep(4 * time.Minute)
		w.buffer.Close()
		w.boot()
		w.post(201, "", chunk{Index: 1, Value: "kept", Done: true})
		if got, err := w.read(); got != "kept" || err != nil {
			t.Errorf("read %q, %v", got, err)
		}
		time.Sleep(time.Minute)
		synctest.Wait()
		if _, err := w.read(); !errors.Is(err, ErrExpired) || w.buffer.State(w.job.ID) != Expired || len(w.store.chunks) > 0 || w.buffer.size.Load() != 0 {
			t.Errorf("after the TTL: %v, with %d jobs stored", err, len(w.store.chunks))
		}
	})
}

func TestAJobWhoseSenderDiedFails(t *testing.T) {
	inWorld(t, Config{}, func(w *world) {
		w.task = Task{Run: func(ctx context.Context, _ io.Writer) error { <-ctx.Done(); return ctx.Err() }}
		w.trigger()
		synctest.Wait()
		w.buffer.Close()
		w.boot()
		if _, err := w.read(); !errors.Is(err, JobError("the sender was restarted")) {
			t.Error(err)
		}
	})
}

func TestASenderFlushesOnSizeAndOnTimeAndStopsWhenDeleted(t *testing.T) {
	inWorld(t, Config{MaxValue: 4}, func(w *world) {
		in, feed := io.Pipe()
		runs := 0
		w.task = Task{Metadata{ContentEncoding: Identity}, func(ctx context.Context, out io.Writer) error {
			runs++
			context.AfterFunc(ctx, func() { _ = in.Close() })
			_, err := io.Copy(out, in)
			return err
		}}
		w.trigger()
		w.trigger()
		for _, step := range []struct {
			write  string
			wait   time.Duration
			chunks int
		}{{"", 0, 1}, {strings.Repeat("a", 39), 0, 1}, {"ab\xc3", 0, 11}, {"", 249 * time.Millisecond, 11}, {"", time.Millisecond, 12}} {
			_, _ = io.WriteString(feed, step.write)
			time.Sleep(step.wait)
			synctest.Wait()
			if len(w.stored()) != step.chunks {
				t.Errorf("after %+v there are %d", step, len(w.stored()))
			}
		}
		if last := w.stored()[11].Value; last != "b" || runs != 1 {
			t.Errorf("the last value is %q, after %d runs", last, runs)
		}
		w.check(w.client.Delete(w.Context(), w.job))
		synctest.Wait()
		if len(w.sender.jobs) > 0 {
			t.Error("the sender goes on")
		}
	})
}

func TestPayloadsCrossALossyNetworkToAnotherHostsBuffer(t *testing.T) {
	text := strings.Repeat("a\"<é模\n😀", 300)
	for seed, m := range []Metadata{{}, Describe("application/ld+json; charset=utf-8", []byte(text)), {Compression: Gzip, ContentEncoding: Identity}} {
		inWorld(t, Config{MaxValue: 18, StallTimeout: time.Hour, TTL: 24 * time.Hour}, func(w *world) {
			var mu sync.Mutex
			random, faults := rand.New(rand.NewPCG(uint64(seed), 1)), 0
			w.client.Transport = roundTrip(func(r *http.Request) (*http.Response, error) {
				mu.Lock()
				fate := random.IntN(6)
				if fate < 3 {
					faults++
				}
				mu.Unlock()
				switch fate {
				case 0:
					return &http.Response{StatusCode: http.StatusBadGateway, Body: http.NoBody}, nil
				case 1:
					answer, _ := w.RoundTrip(r)
					return nil, errors.Join(io.ErrUnexpectedEOF, answer.Body.Close())
				case 2:
					<-r.Context().Done()
					return nil, r.Context().Err()
				}
				return w.RoundTrip(r)
			})
			w.task, w.sender.Client = saying(m, text, nil), w.client
			if err := w.client.Trigger(w.Context(), "https://sender.test/trigger", w.job, nil); !errors.Is(err, &StatusError{Status: 403}) {
				t.Errorf("a buffer that is not allowed: %v", err)
			}
			w.sender.Allow = []string{home}
			w.check(w.client.Trigger(w.Context(), "https://sender.test/trigger", w.job, nil))
			got, err := w.read()
			w.sender.Close()
			if got != text || err != nil || faults == 0 {
				t.Errorf("%+v: %d bytes after %d faults: %v", m, len(got), faults, err)
			}
			chunks := w.stored()
			if strings.Contains(chunks[0].Value, Identity) != (seed == 1) {
				t.Errorf("%+v went as %s", m, chunks[0].Value)
			}
			for _, c := range chunks[1 : len(chunks)-1] {
				if len(c.Value) > 18 || strings.ContainsAny(c.Value, "="+string(utf8.RuneError)) || c.Done {
					t.Errorf("a middle chunk is %+v", c)
				}
			}
		})
	}
}

func TestASendersFaultReachesTheConsumer(t *testing.T) {
	for want, task := range map[string]Task{
		"no such tensor": saying(Metadata{}, "some", errors.New("no such tensor")),
		"not UTF-8":      saying(Metadata{ContentEncoding: Identity}, "\xff", nil),
		"announced":      saying(Describe("text/plain", []byte("\xff")), "longer", nil),
	} {
		inWorld(t, Config{}, func(w *world) {
			w.task = task
			w.trigger()
			if _, err := w.read(); !errors.As(err, new(JobError)) || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %s", err, want)
			}
		})
	}
}

func TestAConsumerWaitsAtAGapBacksOffAndStalls(t *testing.T) {
	inWorld(t, Config{}, func(w *world) {
		w.post(201, "", chunk{Value: textMeta}, chunk{Index: 1, Value: "a"}, chunk{Index: 4, Value: "past the gap", Done: true})
		began, times := time.Now(), []int64{}
		w.client.Transport = roundTrip(func(r *http.Request) (*http.Response, error) {
			times = append(times, time.Since(began).Milliseconds())
			if len(times) == 4 {
				w.post(201, "", chunk{Index: 2, Value: "b"})
			}
			r.URL.RawQuery, _, _ = strings.Cut(r.URL.RawQuery, "&") // a buffer that knows no waitMs
			return w.RoundTrip(r)
		})
		got, err := w.read()
		want := []int64{0, 0, 500, 1500, 1500, 2000, 3000, 5000, 9000, 14000, 19000, 24000, 29000}
		if got != "ab" || !errors.Is(err, ErrStalled) || !slices.Equal(times, want) || time.Since(began) != 31500*time.Millisecond {
			t.Errorf("read %q, %v, polling at %v", got, err, times)
		}
	})
}

func TestAConsumerReordersAndTakesEitherCutOfBase64(t *testing.T) {
	for _, values := range [][2]string{{"YQ==", "YmNk"}, {"YWJjZ", "A=="}, {"YW", "JjZA"}} {
		r, err := consume(t.Context(), Config{}.withDefaults(), "", func(context.Context, int, time.Duration) ([]chunk, error) {
			return []chunk{{Index: 2, Value: values[1], Done: true}, {Index: 1, Value: values[0]}, {Value: dataMeta}, {Index: 1, Value: "again"}}, nil
		})
		if err != nil {
			t.Fatal(err)
		}
		if got, err := io.ReadAll(r); string(got) != "abcd" || err != nil {
			t.Errorf("%q gives %q, %v", values, got, err)
		}
	}
}

func FuzzRequests(f *testing.F) {
	f.Add(`{"chunks":[{"jobId":"ID","index":1,"value":"a","done":true},{"jobId":"ID","index":0,"error":"x"}]}`)
	f.Add(`{"jobId":"ID","writeUrl":"https://a.test/x","writeKey":"0123456789012345678901234567890123","payload":{}}`)
	f.Fuzz(func(t *testing.T, body string) {
		w := newWorld(t, Config{})
		body = strings.ReplaceAll(body, "ID", w.job.ID)
		for _, url := range []string{w.job.WriteURL, home + "/trigger"} {
			if status, said := w.raw("POST", url, w.job.WriteKey, body); status >= 500 {
				t.Fatal(said)
			}
		}
		if chunks := w.stored(); !slices.IsSortedFunc(chunks, func(a, b chunk) int { return a.Index - b.Index }) {
			t.Fatalf("stored %+v", chunks)
		}
	})
}

func FuzzPollAnswers(f *testing.F) {
	f.Add([]byte(`{"chunks":[{"value":"{\"contentType\":\"a\",\"contentEncoding\":\"base64\",\"contentLength\":1}"},{"index":1,"value":"YQ==","done":true}]}`))
	f.Fuzz(func(t *testing.T, page []byte) {
		r, err := consume(t.Context(), Config{}.withDefaults(), "", func(context.Context, int, time.Duration) ([]chunk, error) {
			chunks, err := parsePage(page)
			page = nil
			if err == nil && !slices.ContainsFunc(chunks, func(c chunk) bool { return c.Index == 0 }) {
				err = ErrExpired
			}
			return chunks, err
		})
		if err != nil {
			return
		}
		n, err := new(bytes.Buffer).ReadFrom(io.LimitReader(r, 1<<24))
		if m := r.Metadata; err == nil && m.Compression != Gzip && m.ContentLength != nil && *m.ContentLength != n {
			t.Fatalf("%d bytes passed for %d", n, *m.ContentLength)
		}
	})
}

func TestLongValuesAreReadAsTheyWereWritten(t *testing.T) {
	long := strings.Repeat("A", 2000)
	var want []chunk
	for i, value := range []string{long, "", long + `"`, `\` + long, `,"value":"` + long, "é" + long, "short"} {
		want = append(want, chunk{Index: i, Value: value, Error: &value})
	}
	text, _ := json.Marshal(batch{want})
	if got, err := parsePage(text); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("they differ: %v", err)
	}
}
