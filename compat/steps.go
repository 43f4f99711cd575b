package main

import (
	"regexp"
	"slices"
)

// A step is one use of the product. Its text may hold the $NAMEs that tour.start and
// earlier steps set. The first release takes the steps too, and passes over the
// commands and routes that it lacks, so a step for an old one may use nothing new.
type step interface {
	// String returns the command or route, as its list has it.
	String() string
	take(*tour) error
}

// printsNoJSON matches the commands that need no step.
var printsNoJSON = regexp.MustCompile(`^tswap (cat|completion .*|daemon|help)$`)

const metricsRoute = "GET /metrics"

// steps are taken in order, on one daemon.
var steps = slices.Concat(modelSteps, storeSteps, networkSteps, sessionSteps, gradientSteps, doorSteps, pimpSteps, siteSteps, localSteps)

const aboutModel = `{"ref": "$CID"}`

var modelSteps = []step{
	command{name: "add", args: "$DIR/model"},
	command{name: "share", args: "$DIR/model", endless: true},
	command{name: "get", args: "$CID -o $DIR/got"},
	command{name: "ls", args: "$CID"},
	command{name: "inspect", args: "$CID"},
	command{name: "demo", args: "--size 1MiB"},
	api("add", `{"path": "$DIR/model"}`),
	api("get", `{"ref": "$CID", "output": "$DIR/got-by-api"}`),
	api("ls", aboutModel),
	api("inspect", aboutModel),
	api("cat", `{"ref": "$CID/model.safetensors"}`),
	request{route: "POST /api/v1/tensors", bearer: "$API_TOKEN", body: aboutModel, notes: true},
}

var storeSteps = []step{
	command{name: "pin rm", args: "$CID"},
	command{name: "pin add", args: "$CID"},
	command{name: "pin ls"},
	command{name: "gc"},
	command{name: "stats"},
	command{name: "verify"},
	command{name: "car export", args: "$CID -o $DIR/model.car"},
	command{name: "car import", args: "$DIR/model.car"},
	api("pin/rm", aboutModel),
	api("pin/add", aboutModel),
	api("pin/ls", `{}`),
	api("gc", `{}`),
	api("stats", `{}`),
	api("verify", `{}`),
	api("car/export", aboutModel),
	request{route: "POST /api/v1/car/import", url: "$HTTP/api/v1/car/import?name=org/model&no_pin=false", bearer: "$API_TOKEN", file: "$DIR/model.car"},
}

var networkSteps = []step{
	command{name: "id"},
	command{name: "doctor"},
	command{name: "name publish", args: "$CID"},
	remember("NAME", "name publish $CID"),
	command{name: "name resolve", args: "$NAME"},
	command{name: "peers"},
	bannedLiar,
	command{name: "peers unban", args: "$LIAR"},
	api("id", `{}`),
	api("access", `{}`),
	api("doctor", `{}`),
	api("name/publish", aboutModel),
	api("name/resolve", `{"ref": "$NAME"}`),
	api("peers", `{}`),
	bannedLiar,
	api("peers/unban", `{"id": "$LIAR"}`),
}

var sessionSteps = []step{
	stalledFetch,
	command{name: "sessions"},
	command{name: "sessions ls"},
	command{name: "sessions watch", endless: true},
	command{name: "sessions pause", args: "$SESSION"},
	command{name: "sessions resume", args: "$SESSION"},
	command{name: "sessions cancel", args: "$SESSION"},
	stalledFetch,
	api("sessions", `{}`),
	request{route: "POST /api/v1/sessions/watch", bearer: "$API_TOKEN", body: `{}`, notes: true},
	api("sessions/pause", `{"id": $SESSION}`),
	api("sessions/resume", `{"id": $SESSION}`),
	api("sessions/cancel", `{"id": $SESSION}`),
}

var gradientSteps = []step{
	command{name: "gradient send", args: "$DIR/model/model.safetensors --round 1 --keep"},
	command{name: "gradient ls"},
	command{name: "gradient aggregate", args: "1 -o $DIR/mean-1"},
	command{name: "gradient rm", args: "1"},
	api("gradient/send", `{"path": "$DIR/model/model.safetensors", "round": "2", "batch_size": 1, "keep": true}`),
	api("gradient/ls", `{}`),
	api("gradient/aggregate", `{"round": "2", "output": "$DIR/mean-2"}`),
	api("gradient/rm", `{"round": "2"}`),
}

var doorSteps = []step{
	command{name: "push", args: "$DIR/model $PIPESTREAM"},
	command{name: "pull", args: "$PIMP $CID -o $DIR/pulled"},
	command{name: "entities"},
	command{name: "token create", args: "--scope read"},
	command{name: "token ls"},
	remember("SPARE", "token create --scope read"),
	command{name: "token revoke", args: "$SPARE"},
	api("entities", `{}`),
	api("token/create", `{"scope": "read"}`),
	api("token/ls", `{}`),
	remember("SPARE", "token create --scope read"),
	api("token/revoke", `{"id": "$SPARE"}`),
}

const (
	jobID  = "6f1c1b0e-52a7-4c57-9d0b-3a9e8f1d2c4b"
	jobKey = "a-write-key-of-thirty-two-letters-or-more"
	jobURL = "$PIMP_HTTPS/pimp/" + jobID
)

var pimpSteps = []step{
	request{route: "OPTIONS /pimp/{id}", url: jobURL},
	request{route: "PUT /pimp/{id}", url: jobURL, bearer: "$DOOR_TOKEN", body: `{"writeKey": "` + jobKey + `"}`},
	request{route: "POST /pimp/{id}/chunks", url: jobURL + "/chunks", bearer: jobKey, body: `{"chunks": [
		{"jobId": "` + jobID + `", "index": 0, "value": "{\"contentType\": \"text/plain\", \"contentEncoding\": \"identity\"}"}]}`},
	request{route: "GET /pimp/{id}", url: jobURL + "?from=0&waitMs=1000"},
	request{route: "POST /trigger", url: "$PIMP_HTTPS/trigger", bearer: "$DOOR_TOKEN", body: `{"jobId": "` + jobID + `",
		"writeKey": "` + jobKey + `", "writeUrl": "` + jobURL + `/chunks", "payload": {"op": "manifest", "ref": "$CID"}}`},
	request{route: "DELETE /pimp/{id}", url: jobURL, bearer: jobKey},
}

// The mirror and the gateway parse their own paths, so a new one of theirs is listed only once it has a step.
var siteSteps = []step{
	request{route: "GET /{repo}/resolve/{revision}/{path}", url: "$HTTP/ipfs/$CID/resolve/main/model.safetensors"},
	request{route: "HEAD /{repo}/resolve/{revision}/{path}", url: "$HTTP/ipfs/$CID/resolve/main/model.safetensors"},
	request{route: "GET /{repo}/raw/{revision}/{path}", url: "$HTTP/ipfs/$CID/raw/main/model.safetensors"},
	request{route: "HEAD /{repo}/raw/{revision}/{path}", url: "$HTTP/ipfs/$CID/raw/main/model.safetensors"},
	request{route: "GET /api/models/{repo}", url: "$HTTP/api/models/ipfs/$CID"},
	request{route: "GET /api/models/{repo}/revision/{revision}", url: "$HTTP/api/models/ipfs/$CID/revision/main"},
	request{route: "GET /api/models/{repo}/tree/{revision}", url: "$HTTP/api/models/ipfs/$CID/tree/main"},
	request{route: "GET /api/models/{repo}/refs", url: "$HTTP/api/models/ipfs/$CID/refs"},
	request{route: "POST /api/models/{repo}/paths-info/{revision}", url: "$HTTP/api/models/ipfs/$CID/paths-info/main", body: `{"paths": ["model.safetensors"]}`},
	request{route: "GET /ipfs/{cid}/{path}", url: "$HTTP/ipfs/$CID/model.safetensors"},
	request{route: "HEAD /ipfs/{cid}/{path}", url: "$HTTP/ipfs/$CID/model.safetensors"},
	request{route: "GET /ipfs/{cid}?format=raw", url: "$HTTP/ipfs/$CID?format=raw"},
	request{route: "GET /ipfs/{cid}?format=car", url: "$HTTP/ipfs/$CID?format=car"},
	request{route: "GET /"},
	request{route: "GET /status/page.css"},
	request{route: "GET /status/page.js"},
	request{route: "GET /status/data", bearer: "$STATUS_KEY"},
	request{route: "GET /status/tensors", url: "$HTTP/status/tensors?cid=$CID", bearer: "$STATUS_KEY"},
	request{route: "GET /healthz"},
	request{route: metricsRoute},
}

// These come last, because a swarm key changes what the others may do.
var localSteps = []step{
	command{name: "version"},
	command{name: "config"},
	command{name: "config show"},
	command{name: "config path"},
	command{name: "config set", args: "timeout 1m"},
	command{name: "config get", args: "timeout"},
	command{name: "config unset", args: "timeout"},
	command{name: "swarm-key create"},
}
