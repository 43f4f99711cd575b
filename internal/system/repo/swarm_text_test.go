package repo

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

const (
	keyDigits = "20090a0d000102030405060708090a0b0c0d0e0f101112131415161718191a20"
	keyText   = "/key/swarm/psk/1.0.0/\n/base16/\n" + keyDigits + "\n"
)

func TestASwarmKeyIsTheSameHoweverItWasPasted(t *testing.T) {
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(keyText)
	for _, text := range []string{
		keyText, "\n  " + keyText, "\ufeff" + keyText, wide, strings.ReplaceAll(keyText, "\n", " \r\n\t"),
		strings.ReplaceAll(keyText, "\n", " "), strings.ReplaceAll(keyText, "\n", "\r"),
	} {
		if key, err := decodeSwarmKey(strings.NewReader(text)); err != nil || fmt.Sprintf("%x", key) != keyDigits {
			t.Errorf("%q: got %x, %v", text, key, err)
		}
	}
}

func FuzzSwarmKey(f *testing.F) {
	f.Add(keyText)
	f.Add(keyText[:50])
	f.Fuzz(func(t *testing.T, text string) {
		if key, err := decodeSwarmKey(strings.NewReader(text)); err == nil && len(key) != 32 {
			t.Errorf("%q gave %x", text, key)
		}
	})
}
