package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/tensorswap/tswap/compat/internal/spy"
	"github.com/tensorswap/tswap/internal/rig"
)

const (
	// tourTimeout ends a tour whose step hangs.
	tourTimeout = 3 * time.Minute
	// absent is the CID of a block that no node holds.
	absent = "bafkreidgvpkjawlxz6sffxzwgooowe5yt7i6wsyg236mfoks77nywkptdq"
)

// A tour takes a private daemon through the steps, and notes what it finds.
type tour struct {
	ctx    context.Context
	rig    *rig.Rig
	node   *rig.Tswap
	client *http.Client
	found  surface
	// daemonLog is the path of the daemon's spy's log.
	daemonLog string
	// values holds what $NAME stands for in a step.
	values map[string]string
}

// takeTour adds routes, JSON fields and metrics to found, which has the commands.
func takeTour(ctx context.Context, r *rig.Rig, found surface) (problems []string, err error) {
	// A gateway that sends wrong bytes gets banned, which gives the steps a ban to lift.
	liar := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/vnd.ipld.raw")
		fmt.Fprint(w, "not that block")
	}))
	defer liar.Close()
	t := &tour{ctx: ctx, rig: r, found: found, daemonLog: r.Path("log"), values: map[string]string{"LIAR": liar.URL, "ABSENT": absent}}
	if err := t.start(); err != nil {
		return nil, err
	}
	defer t.client.CloseIdleConnections()
	for _, s := range steps {
		if err := s.take(t); err != nil {
			problems = append(problems, fmt.Sprintf("the step %q failed: %v", s, err))
		}
	}
	unvisited, err := t.unvisited()
	return append(problems, unvisited...), err
}

// start starts a daemon that holds a model, with a peer and open doors.
func (t *tour) start() error {
	peer := t.rig.Tswap(rig.TswapOptions{})
	if err := peer.StartDaemon(); err != nil {
		return err
	}
	t.node = t.rig.Tswap(rig.TswapOptions{})
	t.node.Setenv(spy.LogEnv, t.daemonLog)
	// The limits make the metrics of their use appear.
	err := t.node.StartDaemon("--upload-limit", "1GB", "--download-limit", "1GB",
		"--serve", "pipestream=127.0.0.1:0", "--serve", "pimp=127.0.0.1:0")
	if err != nil {
		return err
	}
	t.node.Setenv(spy.LogEnv, "")

	var self struct {
		HTTP, Status string
		Endpoints    map[string]string
	}
	dir := t.rig.Path("files")
	modelErr := writeModel(filepath.Join(dir, "model", "model.safetensors"))
	root, addErr := t.node.Add(filepath.Join(dir, "model"))
	door, doorErr := t.node.Door("pimp")
	token, tokenErr := os.ReadFile(filepath.Join(t.node.Repo, "api.token"))
	certificate, certificateErr := os.ReadFile(filepath.Join(t.node.Repo, "door.crt"))
	if err := errors.Join(modelErr, addErr, doorErr, tokenErr, certificateErr, t.node.RunJSON(&self, "id", "--json")); err != nil {
		return err
	}
	t.node.Setenv("TSWAP_TOKEN", door.Token)
	trusted := x509.NewCertPool()
	trusted.AppendCertsFromPEM(certificate)
	t.client = &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: trusted}}}

	_, statusKey, _ := strings.Cut(self.Status, "#key=")
	pimpHost, _, _ := strings.Cut(strings.TrimPrefix(door.URL, "pimp://"), "#")
	for name, value := range map[string]string{
		"DIR": filepath.ToSlash(dir), "CID": root, "PEER": peer.Addr,
		"HTTP": self.HTTP, "API_TOKEN": strings.TrimSpace(string(token)), "STATUS_KEY": statusKey,
		"PIPESTREAM": self.Endpoints["pipestream"], "PIMP": door.URL, "PIMP_HTTPS": "https://" + pimpHost, "DOOR_TOKEN": door.Token,
	} {
		t.values[name] = value
	}
	return nil
}

// writeModel writes a safetensors file with one tensor.
func writeModel(path string) error {
	const header = `{"w":{"dtype":"F32","shape":[4],"data_offsets":[0,16]}}`
	size := binary.LittleEndian.AppendUint64(nil, uint64(len(header)))
	return writeFile(path, slices.Concat(size, []byte(header), make([]byte, 16)))
}

func (t *tour) expand(text string) string {
	return os.Expand(text, func(name string) string { return t.values[name] })
}

// addAnswer lists the fields of one JSON value that the product wrote. If the spy saw
// it being encoded, they come from its type. Otherwise they are those that it shows.
func (t *tour) addAnswer(prefix, text, log string) error {
	var answer any
	if err := json.Unmarshal([]byte(text), &answer); err != nil {
		return fmt.Errorf("%q is not JSON: %w", text, err)
	}
	records, err := readLog(log, "Encode")
	if err != nil {
		return err
	}
	fields := spy.Fields(answer)
	for _, r := range records {
		var encoded any
		if json.Unmarshal([]byte(r.Text), &encoded) == nil && reflect.DeepEqual(encoded, answer) {
			fields = r.Lines // The last to match is the one that was sent.
		}
	}
	t.addFields(prefix, fields)
	return nil
}

func (t *tour) addFields(prefix string, fields []string) {
	for _, field := range fields {
		if field != ". object" {
			t.found.add("json", prefix+" "+field)
		}
	}
}

// unvisited reports the commands and routes for which there is no step.
func (t *tour) unvisited() ([]string, error) {
	routes, err := t.patterns()
	if err != nil {
		return nil, err
	}
	var problems []string
	for _, name := range t.found["commands"] {
		isGroup := slices.ContainsFunc(t.found["commands"], func(other string) bool { return strings.HasPrefix(other, name+" ") })
		hasStep := slices.ContainsFunc(steps, func(s step) bool { return s.String() == name })
		if !isGroup && !hasStep && !printsNoJSON.MatchString(name) {
			problems = append(problems, fmt.Sprintf("the command %q needs a step in compat/steps.go", name))
		}
	}
	for _, pattern := range routes {
		if !slices.ContainsFunc(steps, func(s step) bool { return serves(pattern, s.String()) }) {
			problems = append(problems, fmt.Sprintf("the route %q needs a step in compat/steps.go", pattern))
		}
	}
	return problems, nil
}
