package control

import (
	"net/http"

	"github.com/tensorswap/tswap/cmd/tswap/internal/web"
)

// Error is a call's failure, as it is sent to the client.
type Error struct {
	Code    string `json:"code"`
	Message string `json:"message"`
}

func (e *Error) Error() string { return e.Message }

// Is matches the sentinel that e.Code stands for, so that a client can use errors.Is
// as it would on the node's own error.
func (e *Error) Is(target error) bool {
	sentinel := web.Sentinel(e.Code)
	return sentinel != nil && sentinel == target
}

// toError returns err as the API reports it, and its HTTP status.
func toError(err error) (*Error, int) {
	status, code := web.APIStatus(err)
	return &Error{code, err.Error()}, status
}

func refuse(w http.ResponseWriter, status int, e *Error) {
	web.WriteJSON(w, status, line[None, None]{Error: e})
}

func fail(w http.ResponseWriter, err error) {
	e, status := toError(err)
	refuse(w, status, e)
}
