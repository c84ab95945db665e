package cli

import (
	"cmp"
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
	"ordering":  func(settings *protocol.Settings, value string) error { return choose(&settings.Ordering, value) },
	"locks":     func(settings *protocol.Settings, value string) error { return choose(&settings.Locks, value) },
	"onMiss":    func(settings *protocol.Settings, value string) error { return choose(&settings.OnMiss, value) },
	"peerFetch": func(settings *protocol.Settings, value string) error {
		value = strings.TrimSpace(value)
		if settings.NoPeerFetch = value == "false"; value != "true" && value != "false" {
			return fmt.Errorf("peerFetch cannot be %.100q; choose true or false", value)
		}
		return nil
	},
	"access": func(settings *protocol.Settings, value string) (err error) {
		settings.Access, err = parseAccess(value)
		return err
	},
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

// parseAccess reads NODE:PERMISSION,… where NODE may be * for those that are not
// named. Without that they have no access, unless the text is empty.
func parseAccess(text string) (access protocol.Access, err error) {
	if strings.TrimSpace(text) == "" {
		return access, nil
	}
	access.Nodes = map[string]protocol.Permission{}
	for entry := range strings.SplitSeq(text, ",") {
		node, permission, _ := strings.Cut(entry, ":")
		node, permission = strings.TrimSpace(node), strings.TrimSpace(permission)
		if permission == "" {
			return access, fmt.Errorf("%q gives no permission; write it like shop-1:ReadWrite,*:ReadOnly", entry)
		}
		if _, twice := access.Nodes[node]; twice {
			return access, fmt.Errorf("%q is listed twice", node)
		}
		access.Nodes[node] = protocol.Permission(permission)
	}
	access.Others = cmp.Or(access.Nodes["*"], protocol.NoAccess)
	delete(access.Nodes, "*")
	return access, nil
}

func formatAccess(access protocol.Access) string {
	var entries []string
	for _, node := range slices.Sorted(maps.Keys(access.Nodes)) {
		entries = append(entries, node+":"+string(cmp.Or(access.Nodes[node], protocol.ReadWrite)))
	}
	return strings.Join(append(entries, "*:"+string(cmp.Or(access.Others, protocol.ReadWrite))), ",")
}
