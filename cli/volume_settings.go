package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/settings"
)

// settingsFlag is --set, which can be repeated.
type settingsFlag []setting

type setting struct{ key, value string }

func (f *settingsFlag) register(cmd *cobra.Command) {
	cmd.Flags().Var(f, "set", "a setting (repeatable): "+strings.Join(settings.Keys(), ", "))
}

func (*settingsFlag) Type() string   { return "KEY=VALUE" }
func (*settingsFlag) String() string { return "" }

func (f *settingsFlag) Set(text string) error {
	key, value, hasValue := strings.Cut(text, "=")
	if !hasValue {
		return fmt.Errorf("write it as KEY=VALUE; the settings are: %s", strings.Join(settings.Keys(), ", "))
	}
	if err := settings.Set(new(protocol.Settings), key, value); err != nil {
		return err
	}
	*f = append(*f, setting{key, value})
	return nil
}

// apply returns old with the flag's changes.
func (f *settingsFlag) apply(old protocol.Settings) protocol.Settings {
	for _, change := range *f {
		_ = settings.Set(&old, change.key, change.value) // Set has tried it
	}
	return old
}
