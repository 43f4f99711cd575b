package pipestream

import (
	"fmt"
	"io"
	"log/slog"
	"slices"
)

// Ownership says whose an entity is. It is carried, not enforced.
type Ownership struct {
	Owner  string   `json:"owner,omitempty"`
	Group  string   `json:"group,omitempty"`
	Scopes []string `json:"scopes,omitempty"`
}

// StorageRef says where else an entity's data lies. Nothing here follows it.
type StorageRef struct {
	Provider   string            `json:"provider,omitempty"`
	Bucket     string            `json:"bucket,omitempty"`
	Key        string            `json:"key,omitempty"`
	Region     string            `json:"region,omitempty"`
	Attrs      map[string]string `json:"attrs,omitempty"`
	Encryption *Encryption       `json:"encryption,omitempty"`
}

// LogValue keeps the keys out of logs.
func (s StorageRef) LogValue() slog.Value { return slog.StringValue(s.Provider) }

// Encryption says how the data at a StorageRef is encrypted. Printed or logged, it
// shows its algorithm alone.
type Encryption struct {
	// Algorithm is AES-256-GCM or AES-256-CBC.
	Algorithm string `json:"algorithm,omitempty"`
	// KeyProvider is one of the server's Limits.KeyProviders. KeyID names a key
	// there, with its version.
	KeyProvider string            `json:"key_provider,omitempty"`
	KeyID       string            `json:"key_id,omitempty"`
	WrappedKey  []byte            `json:"wrapped_key,omitempty"`
	IV          []byte            `json:"iv,omitempty"`
	Context     map[string]string `json:"context,omitempty"`
}

// Format keeps the keys out of whatever fmt prints.
func (e Encryption) Format(w fmt.State, _ rune) { _, _ = io.WriteString(w, e.Algorithm) }

// LogValue keeps the keys out of logs.
func (e Encryption) LogValue() slog.Value { return slog.StringValue(e.Algorithm) }

// check refuses what §10.7 forbids, as far as a header can show it. No message
// quotes the header.
func (e *Encryption) check(providers []string) error {
	const bareKey = 32 // wrapping makes a key longer
	switch {
	case e.Algorithm != "AES-256-GCM" && e.Algorithm != "AES-256-CBC":
		return errorf(EntityInvalid, "the encryption is neither AES-256-GCM nor AES-256-CBC")
	case !slices.Contains(providers, e.KeyProvider) || e.KeyID == "":
		return errorf(EntityInvalid, "the encryption names no key of an approved provider %q", providers)
	case len(e.WrappedKey) > 0 && len(e.WrappedKey) <= bareKey:
		return errorf(EntityInvalid, "the wrapped key is too short to be wrapped")
	}
	return nil
}

func (o *Ownership) encode() message {
	m := message(nil).text(1, o.Owner).text(2, o.Group)
	for _, s := range o.Scopes {
		m = m.setBytes(3, []byte(s))
	}
	return m
}

func (d *decoder) ownership(b []byte) *Ownership {
	o := new(Ownership)
	for f := range d.fields(b) {
		switch f.num {
		case 1:
			o.Owner = d.text(f)
		case 2:
			o.Group = d.text(f)
		case 3:
			o.Scopes = append(o.Scopes, d.text(f))
		}
	}
	return o
}

func (s *StorageRef) encode() message {
	m := message(nil).text(1, s.Provider).text(2, s.Bucket).text(3, s.Key).text(4, s.Region).pairs(5, s.Attrs)
	if e := s.Encryption; e != nil {
		m = m.setBytes(6, message(nil).text(1, e.Algorithm).text(2, e.KeyProvider).text(3, e.KeyID).
			bytes(4, e.WrappedKey).bytes(5, e.IV).pairs(6, e.Context))
	}
	return m
}

func (d *decoder) storage(b []byte) *StorageRef {
	s := new(StorageRef)
	for f := range d.fields(b) {
		switch f.num {
		case 1:
			s.Provider = d.text(f)
		case 2:
			s.Bucket = d.text(f)
		case 3:
			s.Key = d.text(f)
		case 4:
			s.Region = d.text(f)
		case 5:
			d.pair(f, &s.Attrs)
		case 6:
			s.Encryption = d.encryption(d.bytes(f))
		}
	}
	return s
}

func (d *decoder) encryption(b []byte) *Encryption {
	e := new(Encryption)
	for f := range d.fields(b) {
		switch f.num {
		case 1:
			e.Algorithm = d.text(f)
		case 2:
			e.KeyProvider = d.text(f)
		case 3:
			e.KeyID = d.text(f)
		case 4:
			e.WrappedKey = d.bytes(f)
		case 5:
			e.IV = d.bytes(f)
		case 6:
			d.pair(f, &e.Context)
		}
	}
	return e
}
