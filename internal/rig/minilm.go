package rig

import (
	"context"
	"os"
	"path/filepath"
)

// MiniLM returns a folder with the safetensors weights, settings and tokenizer of
// sentence-transformers/all-MiniLM-L6-v2. The first call downloads them with
// huggingface_hub, into the user's cache folder.
func MiniLM(ctx context.Context) (string, error) {
	return cached("all-MiniLM-L6-v2", func(dir string) error {
		libraries, err := pythonLibraries(ctx)
		if err != nil {
			return err
		}
		_, err = tool(ctx, dir, "env", "PYTHONPATH="+libraries, "HF_HUB_DISABLE_TELEMETRY=1", "HF_HUB_DISABLE_UPDATE_CHECK=1",
			"python3", "-B", filepath.Join(libraries, "bin", "hf"), "download", "--local-dir", dir, "sentence-transformers/all-MiniLM-L6-v2",
			"1_Pooling/config.json", "config.json", "model.safetensors", "modules.json",
			"sentence_bert_config.json", "special_tokens_map.json", "tokenizer.json", "tokenizer_config.json", "vocab.txt")
		if err != nil {
			return err
		}
		return os.RemoveAll(filepath.Join(dir, ".cache")) // the client's own records
	})
}
