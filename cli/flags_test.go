package cli

import (
	"maps"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func TestFlagsAreReadAsMeant(t *testing.T) {
	for _, c := range []struct{ command, flag, text, want string }{
		{"hoard add", "priority", "0100", "100"},
		{"mount", "cache-size", "1.5 GiB", "1536Mi"},
		{"mount", "cache-objects", "1e+06", "1000000"},
		{"mount", "upload-limit", "8 Mibit/s", "1Mi"},
		{"mount", "server", "a, b:1,", "a:7243,b:1"},
		{"mount", "peers", "a:1, b:2,", "a:1,b:2"},
		{"mount", "peers", "a, [::1]", "a:7244,[::1]:7244"},
		{"mount", "peer-listen", "10.0.0.1", "10.0.0.1:7244"},
		{"csi", "peer-listen", "[10.0.0.1]:7244", "10.0.0.1:7244"},
		{"vice", "listen", "0.0.0.0", "0.0.0.0:7243"},
		{"vice", "listen", "7000", ":7000"},
		{"vice", "listen", "localhost:0", "localhost:0"},
		{"operator", "metrics-listen", "0", "0"},
		{"mount", "ageing", "1d", "24h0m0s"},
		{"mount", "insecure", "yes", "true"},
		{"vice", "scrub-interval", "7d", "168h0m0s"},
		{"pki init", "lifetime", "2y", "730d"},
		{"status", "output", "JSON", "json"},
	} {
		cmd, _, err := newRootCommand().Find(strings.Fields(c.command))
		if err == nil {
			err = cmd.ParseFlags([]string{"--" + c.flag + "=" + c.text})
		}
		if err != nil {
			t.Errorf("%+v: %v", c, err)
		} else if got := cmd.Flag(c.flag).Value.String(); got != c.want {
			t.Errorf("%+v gave %q", c, got)
		}
	}
}

func TestFlagsAcceptTheDefaultsThatHelpShows(t *testing.T) {
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		cmd.Flags().VisitAll(func(flag *pflag.Flag) {
			if flag.DefValue == "" || flag.DefValue == "[]" {
				return
			}
			before := flag.Value.String()
			if err := flag.Value.Set(flag.DefValue); err != nil || flag.Value.String() != before {
				t.Errorf("%s --%s %s gave %s, %v", cmd.CommandPath(), flag.Name, flag.DefValue, flag.Value, err)
			}
		})
		for _, below := range cmd.Commands() {
			visit(below)
		}
	}
	for _, program := range Programs() {
		visit(program)
	}
}

func TestMembersAreReadAsMeant(t *testing.T) {
	want := map[string]string{"a": "vice-a:7243", "b": "[::1]:9"}
	if got, err := parseMembers("a = vice-a, b=[::1]:9,"); err != nil || !maps.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
	for _, bad := range []string{",", "vice-a:7243", "a=", "a=x,a=y"} {
		if got, err := parseMembers(bad); err == nil {
			t.Errorf("%q gave %v", bad, got)
		}
	}
}
