package web

import (
	"errors"
	"io/fs"
	"net/http"

	"github.com/tensorswap/tswap/node"
)

// errorKind is a class of errors: the sentinel that they match, their code in the
// control API, and their HTTP status.
type errorKind struct {
	sentinel error
	code     string
	status   int
}

var (
	invalid     = errorKind{node.ErrInvalid, "invalid", http.StatusBadRequest}
	unavailable = errorKind{node.ErrUnavailable, "unavailable", http.StatusGatewayTimeout}
	notFound    = errorKind{fs.ErrNotExist, "not_found", http.StatusNotFound}
	exists      = errorKind{fs.ErrExist, "exists", http.StatusConflict}
	closed      = errorKind{node.ErrClosed, "closed", http.StatusServiceUnavailable}
)

// The kinds that each side tells apart. An error that matches several is of the first.
var (
	apiKinds  = []errorKind{invalid, unavailable, notFound, exists, closed}
	siteKinds = []errorKind{invalid, notFound, closed, unavailable}
)

func kindOf(err error, kinds []errorKind, otherwise errorKind) errorKind {
	for _, kind := range kinds {
		if errors.Is(err, kind.sentinel) {
			return kind
		}
	}
	return otherwise
}

// APIStatus returns the status and the code with which the control API reports err.
func APIStatus(err error) (status int, code string) {
	kind := kindOf(err, apiKinds, errorKind{code: "failed", status: http.StatusInternalServerError})
	return kind.status, kind.code
}

// SiteStatus returns the status with which the mirror, the gateway and the status
// page report err. They pass on what peers hold, so an error of no known kind is a
// bad gateway.
func SiteStatus(err error) int {
	return kindOf(err, siteKinds, errorKind{status: http.StatusBadGateway}).status
}

// Sentinel returns the error that a code of the control API stands for, or nil.
func Sentinel(code string) error {
	for _, kind := range apiKinds {
		if kind.code == code {
			return kind.sentinel
		}
	}
	return nil
}
