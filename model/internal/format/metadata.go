package format

import (
	"bytes"
	"fmt"
)

// Bounds on the __metadata__ that is kept. They do not decide whether a file is accepted.
const (
	maxMetadata     = 16 << 20 // bytes
	maxMetadataKeys = 1 << 16
)

// safetensorsMetadata passes the value of __metadata__, and keeps what it holds.
func safetensorsMetadata(j *jsonWalker, l *Layout) error {
	value, err := j.value()
	if err != nil || string(value) == "null" {
		return err
	}
	if len(value) > maxMetadata {
		l.warn(fmt.Sprintf("its metadata is left out: it has more than %d bytes", maxMetadata))
		return nil
	}
	metadata := make(map[string]string)
	members := &jsonWalker{value}
	err = members.object("it", func(key string) error {
		if len(metadata) == maxMetadataKeys {
			return tooMany("keys", maxMetadataKeys)
		}
		if members.peek() == '"' {
			metadata[key], _ = members.string()
			return nil
		}
		l.warn("its metadata has a value that is not text, so the safetensors library rejects the file")
		text, err := members.value()
		metadata[key] = string(text)
		return err
	})
	if err != nil {
		l.warn(fmt.Sprintf("its metadata is left out: %v", err))
		return nil
	}
	l.Metadata = metadata
	return nil
}

// value consumes one value, and returns its text.
func (j *jsonWalker) value() ([]byte, error) {
	j.peek()
	start := j.rest
	err := j.skip()
	return bytes.TrimSpace(start[:len(start)-len(j.rest)]), err
}
