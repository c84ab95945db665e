package merge

import (
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/internal/protocol"
)

// FuzzResolvers gives each resolver any three versions. Where only one side has changed
// the file, a merge may refuse, but must not give anything other than that side.
func FuzzResolvers(f *testing.F) {
	f.Add("a\nb\nc\n", "A\nb\nc\n", "a\nb\nC\n")
	f.Add("a\r\nb", "a\r\nb\r\nserver", "a\r\nb and local\n")
	f.Add("", "\x00", "\xff\n")
	f.Fuzz(func(t *testing.T, base, server, local string) {
		for _, resolver := range protocol.Resolvers() {
			run(t, resolver, base, server, local)
		}
		for _, merged := range []string{run(t, protocol.MergeText, base, base, local), run(t, protocol.MergeText, base, local, base)} {
			if merged != cannot && merged != local {
				t.Errorf("a change from %q to %q merges to %q", base, local, merged)
			}
		}
		if merged := run(t, protocol.Append, base, base+server, base+local); merged != cannot && !strings.HasPrefix(merged, base) {
			t.Errorf("appending %q and %q to %q gives %q", server, local, base, merged)
		}
	})
}
