// Package units reads the sizes that people type.
package units

import (
	"fmt"
	"math"
	"regexp"
	"strings"

	"github.com/dustin/go-humanize"
)

var (
	// inBits matches 50Mbit and 50Mbps, and inBytes 50MBps. Each captures the number and prefix.
	inBits  = regexp.MustCompile(`^([\d.]+\s*(?i:[kmgtpe]i?)?)(?:(?i:bits?)|b(?i:ps))$`)
	inBytes = regexp.MustCompile(`^([\d.]+\s*(?i:[kmgtpe]i?)?)(?i:bytes?|bps)$`)

	// eitherUnit matches what is written for both bits and bytes: 50Mb, 50mb/s, 50mbps and 50MBPS.
	eitherUnit = regexp.MustCompile(`^([\d.]+)\s*(?:((?i:[kmgtpe]i?))b(?:/s)?|([mgt])bps|([KMGT])BPS)$`)
	// eitherMark matches 1.500MB, whose dot separates thousands in much of the world.
	eitherMark = regexp.MustCompile(`^[1-9]\d{0,2}\.\d{3}\s*(?i:[kmgtpe]i?b.*)$`)
)

// ParseSize reads a number of bytes, such as 4096, 32MB, 1.5GiB or 50Mbit.
func ParseSize(text string) (int64, error) {
	plain := strings.Join(strings.Fields(text), " ")
	var perByte uint64 = 1
	if m := inBits.FindStringSubmatch(plain); m != nil {
		plain = m[1]
		perByte = 8
	} else if m := inBytes.FindStringSubmatch(plain); m != nil {
		plain = m[1]
	}
	n, err := humanize.ParseBytes(plain)
	// A comma is a decimal mark to some and a thousands mark to others. And 0 often means no
	// limit, so a few bits must not round down to it.
	if err != nil || n > math.MaxInt64 || strings.Contains(text, ",") || n > 0 && n < perByte {
		return 0, fmt.Errorf("%q is not a size, such as 32MB, 1.5GiB or 50Mbit", text)
	}
	return int64(n / perByte), nil
}

// Doubt returns a warning if text is a size that can be read in two ways, and otherwise "".
func Doubt(text string) string {
	text = strings.Join(strings.Fields(text), " ")
	n, err := ParseSize(strings.TrimSuffix(text, "/s"))
	if err != nil || n == 0 {
		return ""
	}
	if m := eitherUnit.FindStringSubmatch(text); m != nil {
		prefix := m[2] + m[3] + m[4]
		number := m[1] + strings.ToUpper(prefix[:1]) + strings.ToLower(prefix[1:])
		return fmt.Sprintf("%q is read as %s bytes; write %sB for bytes, or %sbit for bits", text, humanize.Comma(n), number, number)
	}
	if eitherMark.MatchString(text) {
		return fmt.Sprintf("%q is read as %s bytes; the dot is a decimal point", text, humanize.Comma(n))
	}
	return ""
}
