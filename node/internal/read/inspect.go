package read

import (
	"github.com/tensorswap/tswap/node/internal/fetch"
	"github.com/tensorswap/tswap/node/internal/plan"
)

// TensorInfo is node.TensorInfo.
type TensorInfo struct {
	File     string
	Name     string
	DType    string
	Shape    []int64
	Offset   int64
	Size     int64
	Encoding string
}

// ModelFile is node.ModelFile.
type ModelFile struct {
	File   string
	Format string
	Size   int64
}

// Inspection is what the headers under a ref say.
type Inspection struct {
	Files    []ModelFile
	Tensors  []TensorInfo
	Metadata map[string]map[string]string
	Warnings []string
}

// Inspect reads the headers of the model files under the ref.
func Inspect(f *fetch.Fetch) (Inspection, error) {
	root, err := f.Root()
	if err != nil {
		return Inspection{}, err
	}
	survey, err := plan.Models(f, root, nil)
	if err != nil {
		return Inspection{}, err
	}
	found := Inspection{Metadata: make(map[string]map[string]string), Warnings: survey.Warnings(survey.Models)}
	for _, file := range survey.Models {
		if len(file.Layout.Metadata) > 0 {
			found.Metadata[fileName(f, file)] = file.Layout.Metadata
		}
		found.Files = append(found.Files, ModelFile{File: fileName(f, file), Format: file.Layout.Format, Size: file.Size()})
		for _, t := range file.Layout.Tensors {
			found.Tensors = append(found.Tensors, tensorInfo(f, plan.Tensor{Tensor: t, File: file}))
		}
	}
	return found, nil
}

// fileName is a file's path below the ref or, if the ref is that file, its last name.
func fileName(f *fetch.Fetch, file *plan.File) string {
	if file.Path == "" && len(f.Ref.Path) > 0 {
		return f.Ref.Name()
	}
	return file.Path
}

func tensorInfo(f *fetch.Fetch, t plan.Tensor) TensorInfo {
	return TensorInfo{
		File: fileName(f, t.File), Name: t.Name, DType: t.DType, Shape: t.Shape,
		Offset: t.Offset, Size: t.Size, Encoding: t.Encoding,
	}
}
