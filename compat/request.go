package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/tensorswap/tswap/compat/internal/spy"
)

// A request is a step that calls a route, and lists the fields that it takes and gives.
type request struct {
	// route is the method and path, as the list has them.
	route string
	// url defaults to the route's path on the daemon's HTTP server.
	url, bearer string
	// body is JSON, and file the path of some other body.
	body, file string
	// notes says that the answer begins with a line of JSON, and goes on otherwise or for ever.
	notes bool
}

// api calls a route of the control API.
func api(name, body string) request {
	return request{route: "POST /api/v1/" + name, bearer: "$API_TOKEN", body: body}
}

func (r request) String() string { return r.route }

func (r request) take(t *tour) error {
	decodedBefore, err := readLog(t.daemonLog, "Decode")
	if err != nil {
		return err
	}
	response, err := r.send(t)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode >= http.StatusMultipleChoices {
		return r.refused(t, response)
	}
	t.found.add("routes", r.route)
	if err := r.readAnswer(t, response); err != nil || r.body == "" {
		return err
	}
	decoded, err := readLog(t.daemonLog, "Decode")
	if err != nil {
		return err
	}
	return t.addRequest(r.route+" takes", []byte(t.expand(r.body)), decoded[len(decodedBefore):])
}

func (r request) send(t *tour) (*http.Response, error) {
	body := t.expand(r.body)
	if r.file != "" {
		content, err := os.ReadFile(t.expand(r.file))
		if err != nil {
			return nil, err
		}
		body = string(content)
	}
	method, path, _ := strings.Cut(r.route, " ")
	req, err := http.NewRequestWithContext(t.ctx, method, t.expand(cmp.Or(r.url, "$HTTP"+path)), strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	if r.bearer != "" {
		req.Header.Set("Authorization", "Bearer "+t.expand(r.bearer))
	}
	if r.body != "" {
		req.Header.Set("Content-Type", "application/json")
	}
	return t.client.Do(req)
}

// refused returns an error unless the build has no such route. Then the route is
// newer than the build, or the lists will show that it is gone.
func (r request) refused(t *tour, response *http.Response) error {
	patterns, err := t.patterns()
	if err != nil {
		return err
	}
	unknown := response.StatusCode == http.StatusNotFound || response.StatusCode == http.StatusMethodNotAllowed
	if unknown && !slices.Contains(patterns, r.route) {
		return nil
	}
	text, _ := io.ReadAll(response.Body)
	return fmt.Errorf("%s: %s", response.Status, text)
}

func (r request) readAnswer(t *tour, response *http.Response) error {
	if r.notes {
		line, err := bufio.NewReader(response.Body).ReadString('\n')
		return errors.Join(err, t.addAnswer(r.route+" gives", line, t.daemonLog))
	}
	text, err := io.ReadAll(response.Body)
	if r.route == metricsRoute {
		t.found.addMetrics(string(text))
	}
	if strings.Contains(response.Header.Get("Content-Type"), "json") {
		for _, line := range lines(string(text)) {
			err = errors.Join(err, t.addAnswer(r.route+" gives", line, t.daemonLog))
		}
	}
	return err
}

// addRequest lists the fields of the type into which body was decoded: the first of
// the candidates that has all of body's keys.
func (t *tour) addRequest(prefix string, body []byte, candidates []spy.Record) error {
	var sent map[string]json.RawMessage
	if err := json.Unmarshal(body, &sent); err != nil {
		return err
	}
	i := slices.IndexFunc(candidates, func(r spy.Record) bool {
		for key := range sent {
			if !strings.Contains(strings.ToLower("\n"+strings.Join(r.Lines, "\n")), strings.ToLower("\n."+key+" ")) {
				return false
			}
		}
		return true
	})
	if i < 0 {
		return fmt.Errorf("the daemon decoded nothing that has the fields of %s", body)
	}
	// A request's keys match in any case, so giving a field a tag changes nothing.
	t.addFields(prefix, lines(strings.ToLower(strings.Join(candidates[i].Lines, "\n"))))
	for key, value := range sent {
		// A field that the type leaves open is decoded later, by itself.
		if slices.Contains(candidates[i].Lines, "."+key+" any") {
			if err := t.addRequest(prefix+" in "+key, value, candidates[i+1:]); err != nil {
				return err
			}
		}
	}
	return nil
}

var wildcard = regexp.MustCompile(`\{\w+(\.\.\.)?\}`)

// patterns returns what the daemon has registered with its ServeMuxes.
func (t *tour) patterns() ([]string, error) {
	records, err := readLog(t.daemonLog, "Route")
	var patterns []string
	for _, r := range records {
		patterns = append(patterns, r.Text)
	}
	return without(patterns, nil), err
}

// serves reports whether a ServeMux's pattern leads to a route.
func serves(pattern, route string) bool {
	pattern, route = wildcard.ReplaceAllString(pattern, "{}"), wildcard.ReplaceAllString(route, "{}")
	if !strings.Contains(pattern, " ") {
		_, route, _ = strings.Cut(route, " ")
	}
	if strings.HasSuffix(pattern, "/") {
		return strings.HasPrefix(route, pattern)
	}
	return route == strings.TrimSuffix(pattern, "{$}")
}
