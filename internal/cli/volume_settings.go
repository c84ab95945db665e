package cli

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/protocol"
)

// volumeSettings has, for each key of --set, what its value does.
var volumeSettings = map[string]func(settings *protocol.Settings, value string) error{
	"capacity": func(settings *protocol.Settings, value string) (err error) {
		settings.Capacity, err = parseSize(value)
		return err
	},
	"resolvers": func(settings *protocol.Settings, value string) (err error) {
		settings.Resolvers, err = protocol.ParseResolvers(value)
		return err
	},
	"coherence": func(settings *protocol.Settings, value string) error { return choose(&settings.Coherence, value) },
	"onUpdate":  func(settings *protocol.Settings, value string) error { return choose(&settings.OnUpdate, value) },
	"writeMode": func(settings *protocol.Settings, value string) error { return choose(&settings.WriteMode, value) },
	"locks":     func(settings *protocol.Settings, value string) error { return choose(&settings.Locks, value) },
}

// choose sets a setting that is one of a few words. Settings.Validate checks which.
func choose[T ~string](setting *T, value string) error {
	*setting = T(strings.TrimSpace(value))
	return nil
}

func volumeSettingKeys() string { return strings.Join(slices.Sorted(maps.Keys(volumeSettings)), ", ") }

// settingsFlag is --set, which can be repeated.
type settingsFlag map[string]string

func (f *settingsFlag) register(cmd *cobra.Command) {
	*f = settingsFlag{}
	cmd.Flags().Var(f, "set", "a setting (repeatable): "+volumeSettingKeys())
}

func (*settingsFlag) Type() string   { return "KEY=VALUE" }
func (*settingsFlag) String() string { return "" }

func (f *settingsFlag) Set(text string) error {
	key, value, hasValue := strings.Cut(text, "=")
	set, known := volumeSettings[key]
	switch {
	case !known:
		return fmt.Errorf("unknown setting %q; the settings are: %s", key, volumeSettingKeys())
	case !hasValue:
		return fmt.Errorf("write it as %s=VALUE", key)
	}
	var trial protocol.Settings
	if err := set(&trial, value); err != nil {
		return err
	}
	(*f)[key] = value
	return trial.Validate()
}

// apply returns settings with the flag's changes.
func (f *settingsFlag) apply(settings protocol.Settings) protocol.Settings {
	for key, value := range *f {
		_ = volumeSettings[key](&settings, value) // Set has tried it
	}
	return settings
}

func formatResolvers(rules []protocol.ResolverRule) string {
	parts := make([]string, len(rules))
	for i, rule := range rules {
		parts[i] = rule.Glob + ":" + string(rule.Resolver)
	}
	return strings.Join(parts, ",")
}
