package pipestream

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/units"
	"github.com/tensorswap/tswap/stream/pipestream"
)

// childrenPerMB is the default limit on the children that an entity may have for each
// MB of its size. The draft suggests 1,000, which would refuse a model of tiny tensors:
// each takes only some tens of bytes, in its file's header.
const childrenPerMB = 100_000

// ParseLimits reads the operator's limits, each NAME=VALUE.
func ParseLimits(values []string) (pipestream.ServerConfig, error) {
	c := pipestream.ServerConfig{Limits: pipestream.Limits{ChildrenPerMB: childrenPerMB}}
	setters := map[string]func(string) error{
		"layer": func(text string) error {
			if !slices.Contains([]string{"0", "1", "2"}, text) {
				return errors.New("it is not 0, 1 or 2")
			}
			c.Capabilities.NoLayer1 = text == "0"
			c.Capabilities.NoLayer2 = text != "2"
			return nil
		},
		"depth":              number(&c.Capabilities.MaxDepth, 7),
		"entities":           number(&c.Capabilities.MaxEntities, math.MaxUint32-1),
		"window":             number(&c.Capabilities.MaxWindow, 1<<31),
		"connections":        number(&c.Limits.Connections, 1<<16),
		"streams":            number(&c.Limits.Streams, 1<<16),
		"children_per_mb":    number(&c.Limits.ChildrenPerMB, math.MaxInt32),
		"claims":             number(&c.Limits.Claims, math.MaxInt32),
		"memory":             size(&c.Limits.Memory, math.MaxInt),
		"payload":            size(&c.Limits.Payload, math.MaxInt64),
		"checkpoint_timeout": duration(&c.Limits.CheckpointTimeout),
		"claim_expiry":       duration(&c.Limits.ClaimExpiry),
		"key_provider": func(text string) error {
			c.Limits.KeyProviders = append(c.Limits.KeyProviders, text)
			return nil
		},
	}
	for _, value := range values {
		name, text, _ := strings.Cut(strings.TrimSpace(value), "=")
		if setters[name] == nil || text == "" {
			return c, fmt.Errorf("%q is not NAME=VALUE; the names are %s", value, strings.Join(slices.Sorted(maps.Keys(setters)), ", "))
		}
		if err := setters[name](text); err != nil {
			return c, fmt.Errorf("%q will not do: %w", value, err)
		}
	}
	return c, nil
}

// number, size and duration each return a function that parses a limit into *to.
func number[T int | uint32](to *T, most uint64) func(string) error {
	return func(text string) error {
		n, err := strconv.ParseUint(text, 10, 64)
		if err != nil || n == 0 || n > most {
			return fmt.Errorf("it is not a number from 1 to %d", most)
		}
		*to = T(n)
		return nil
	}
}

func size[T int | int64](to *T, most uint64) func(string) error {
	return func(text string) error {
		n, err := units.ParseSize(text)
		if err != nil || n == 0 || uint64(n) > most {
			return errors.New("it is not a size above zero, such as 32MB")
		}
		*to = T(n)
		return nil
	}
}

func duration(to *time.Duration) func(string) error {
	return func(text string) error {
		d, err := time.ParseDuration(text)
		if err != nil || d <= 0 {
			return errors.New("it is not a duration above zero, such as 30s")
		}
		*to = d
		return nil
	}
}
