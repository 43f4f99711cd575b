package node

import "context"

// TensorInfo says what a tensor is and where it lies.
type TensorInfo struct {
	// File is the file's path below the ref. If the ref is itself a file, it is
	// the ref's last name, or empty if the ref is a bare CID.
	File  string  `json:"file"`
	Name  string  `json:"name"`
	DType string  `json:"dtype"`
	Shape []int64 `json:"shape"`
	// Offset and Size are in bytes, from the start of the file.
	Offset int64 `json:"offset"`
	Size   int64 `json:"size"`
	// Encoding is as in model.Tensor: empty for plain elements.
	Encoding string `json:"encoding,omitempty"`
}

// ModelFile is a file that holds tensors.
type ModelFile struct {
	File   string `json:"file"`
	Format string `json:"format"`
	Size   int64  `json:"size"`
}

// Inspection is what Inspect found.
type Inspection struct {
	Files []ModelFile `json:"files"`
	// Tensors is in order of file and offset.
	Tensors  []TensorInfo `json:"tensors"`
	Warnings []string     `json:"warnings,omitempty"`
	// WireBytes is what reading the headers fetched.
	WireBytes int64 `json:"wire_bytes"`
}

// Inspect lists the tensors of a model file, or of all those in a folder. It
// fetches little more than their headers.
func (n *Node) Inspect(ctx context.Context, ref string, o FetchOptions) (Inspection, error) {
	f, err := n.begin(ctx, "inspect", ref, o, keepsNothing)
	if err != nil {
		return Inspection{}, err
	}
	found := Inspection{Tensors: []TensorInfo{}}
	var files []*modelFile
	root, err := f.resolve()
	if err == nil {
		files, found.Warnings, err = f.models(root, nil)
	}
	if err := f.end(err); err != nil {
		return Inspection{}, err
	}
	for _, file := range files {
		found.Files = append(found.Files, ModelFile{File: f.fileName(file), Format: file.layout.Format, Size: file.Size()})
		for _, t := range file.layout.Tensors {
			found.Tensors = append(found.Tensors, f.tensorInfo(tensor{t, file}))
		}
	}
	found.WireBytes = f.Info().WireBytes
	return found, nil
}

func (f *fetch) fileName(file *modelFile) string {
	if file.path == "" && len(f.ref.Path) > 0 {
		return f.ref.Name()
	}
	return file.path
}

func (f *fetch) tensorInfo(t tensor) TensorInfo {
	return TensorInfo{
		File: f.fileName(t.file), Name: t.Name, DType: t.DType, Shape: t.Shape,
		Offset: t.Offset, Size: t.Size, Encoding: t.Encoding,
	}
}
