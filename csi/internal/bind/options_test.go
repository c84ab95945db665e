package bind

import (
	"strings"
	"testing"
)

func TestOptionsAreReadAsMountReadsThem(t *testing.T) {
	for items, want := range map[string]Options{
		"":                          {},
		"noatime":                   {},
		"defaults,noatime nodev":    {},
		"noatime,ro noexec":         {ReadOnly: true, NoExec: true},
		"ro noexec rw,exec,_netdev": {},
	} {
		if got, err := ParseOptions(strings.Fields(items)); got != want || err != nil {
			t.Errorf("%q gives %+v and %v, want %+v", items, got, err, want)
		}
	}
	for _, option := range []string{"suid", "sync", "strictatime", "nfsvers=4.1"} {
		if _, err := ParseOptions([]string{"ro," + option}); err == nil || !strings.Contains(err.Error(), option) {
			t.Errorf("%q gives %v, want a refusal that names it", option, err)
		}
	}
}
