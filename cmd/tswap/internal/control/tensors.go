package control

import (
	"encoding/json"
	"net/http"

	"github.com/tensorswap/tswap/node"
)

// TensorsRequest is for the tensors route.
type TensorsRequest struct {
	Ref string `json:"ref"`
	node.TensorsOptions
}

// tensorsResult ends the answer of the tensors route.
type tensorsResult struct {
	Warnings []string `json:"warnings,omitempty"`
}

// tensorsRoute answers as an Op does, except that each note describes a tensor and
// is followed by that tensor's bytes.
type tensorsRoute struct{}

func (tensorsRoute) route(s *Server) (string, http.HandlerFunc) {
	return "tensors", func(w http.ResponseWriter, r *http.Request) {
		in, err := decode[TensorsRequest](w, r)
		if err != nil {
			fail(w, err)
			return
		}
		w.Header().Set("Content-Type", "application/octet-stream")
		lines := json.NewEncoder(w)
		response := http.NewResponseController(w)
		started := false
		var result tensorsResult
		in.Warn = func(text string) { result.Warnings = append(result.Warnings, text) }
		for t, err := range s.Node.Tensors(r.Context(), in.Ref, in.TensorsOptions) {
			if err != nil && !started {
				fail(w, err)
				return
			}
			if err != nil {
				e, _ := toError(err)
				_ = lines.Encode(line[node.TensorInfo, None]{Error: e})
				return
			}
			started = true
			_ = lines.Encode(line[node.TensorInfo, None]{Note: &t.TensorInfo})
			_, _ = w.Write(t.Data)
			if err := response.Flush(); err != nil {
				return
			}
		}
		_ = lines.Encode(line[node.TensorInfo, tensorsResult]{Result: &result})
	}
}
