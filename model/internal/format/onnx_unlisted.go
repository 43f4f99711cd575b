package format

// An ONNX file can have tensors outside its graph's initializers. They are neither cut nor
// listed, only noticed. The search has a reader of its own, so that nothing it meets can
// make a file malformed.

type onnxMessage int

const (
	noMessage onnxMessage = iota
	modelMessage
	graphMessage
	nodeMessage
	attributeMessage
	functionMessage
	trainingMessage
	tensorMessage // dense or sparse
)

// onnxFields has, for each message, the fields that can lead to a tensor.
var onnxFields = map[onnxMessage]map[uint64]onnxMessage{
	modelMessage:     {modelGraph: graphMessage, 20: trainingMessage, 25: functionMessage},
	graphMessage:     {graphNode: nodeMessage, graphInitializer: tensorMessage, 15: tensorMessage},
	nodeMessage:      {5: attributeMessage},
	attributeMessage: {5: tensorMessage, 6: graphMessage, 10: tensorMessage, 11: graphMessage, 22: tensorMessage, 23: tensorMessage},
	functionMessage:  {7: nodeMessage, 11: attributeMessage},
	trainingMessage:  {1: graphMessage, 2: graphMessage},
}

const maxONNXDepth = 64

// skipField is skipContent for a field of parent. It notes whether the field holds a tensor.
func (r *onnxReader) skipField(parent onnxMessage, f protoField) {
	start := r.at
	content := r.skipContent(f)
	kind := onnxFields[parent][f.number]
	if r.unlisted || r.err != nil || f.wire != wireBytes || kind == noMessage {
		return
	}
	search := onnxReader{cursor: cursor{src: r.src, at: start, buf: content}, fields: r.searched}
	r.unlisted = search.holdsTensor(kind, start+f.value, 0)
	r.searched = search.fields
}

// holdsTensor reads a message up to its end, or to its first tensor.
func (r *onnxReader) holdsTensor(kind onnxMessage, end int64, depth int) bool {
	if kind == tensorMessage {
		return true
	}
	for r.err == nil && r.at < end {
		f := r.checkInside(r.readHead(), end)
		inner := onnxFields[kind][f.number]
		if f.wire != wireBytes || inner == noMessage || depth == maxONNXDepth {
			r.skipContent(f)
			continue
		}
		found := r.holdsTensor(inner, r.at+f.value, depth+1)
		if found {
			return true
		}
	}
	return false
}
