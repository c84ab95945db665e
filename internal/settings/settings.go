// Package settings reads and writes a volume's settings as text, for `coda volume`
// and for the parameters of a StorageClass.
package settings

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/internal/parse"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// Keys lists the settings in order.
func Keys() []string { return slices.Sorted(maps.Keys(setters(new(protocol.Settings)))) }

// Set changes the setting that key names. An empty value restores the default of a
// choice or of a list.
func Set(s *protocol.Settings, key, value string) error {
	name, isKnown := parse.Match(key, Keys()...)
	if !isKnown {
		return fmt.Errorf("unknown setting %.100q; the settings are: %s", key, strings.Join(Keys(), ", "))
	}
	if err := setters(s)[name](strings.TrimSpace(value)); err != nil {
		return err
	}
	return s.Validate()
}

func setters(s *protocol.Settings) map[string]func(value string) error {
	return map[string]func(string) error{
		"capacity":  store(&s.Capacity, parse.Limit),
		"resolvers": store(&s.Resolvers, parseResolvers),
		"access":    store(&s.Access, parseAccess),
		"coherence": choose(&s.Coherence, "coherence", protocol.CoherenceChoices),
		"onUpdate":  choose(&s.OnUpdate, "onUpdate", protocol.OnUpdateChoices),
		"writeMode": choose(&s.WriteMode, "writeMode", protocol.WriteModeChoices),
		"ordering":  choose(&s.Ordering, "ordering", protocol.OrderingChoices),
		"locks":     choose(&s.Locks, "locks", protocol.LocksChoices),
		"onMiss":    choose(&s.OnMiss, "onMiss", protocol.OnMissChoices),
		"peerFetch": store(&s.NoPeerFetch, func(value string) (bool, error) {
			isOn, err := parse.Bool(value)
			return !isOn, err
		}),
	}
}

// store returns a setter that puts what read makes of a value in field.
func store[T any](field *T, read func(string) (T, error)) func(string) error {
	return func(value string) (err error) {
		*field, err = read(value)
		return err
	}
}

func choose[T ~string](field *T, key string, choices []T) func(string) error {
	return store(field, func(value string) (T, error) {
		if value == "" {
			return "", nil
		}
		return parse.Choice(key, value, choices...)
	})
}
