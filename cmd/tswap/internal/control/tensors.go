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
		lines, control := json.NewEncoder(w), http.NewResponseController(w)
		last, started := line[node.TensorInfo, None]{Result: &None{}}, false
		for t, err := range s.node.Tensors(r.Context(), in.Ref, in.TensorsOptions) {
			if err != nil && !started {
				fail(w, err)
				return
			}
			if started = true; err != nil {
				last.Result = nil
				last.Error, _ = toError(err)
				break
			}
			_ = lines.Encode(line[node.TensorInfo, None]{Note: &t.TensorInfo})
			_, _ = w.Write(t.Data)
			if control.Flush() != nil {
				return
			}
		}
		_ = lines.Encode(last)
	}
}
