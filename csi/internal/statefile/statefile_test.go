package statefile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

// FuzzRead reads any bytes as a state file. A refusal must name the file, and what is
// accepted must survive being written again.
func FuzzRead(f *testing.F) {
	for _, text := range []string{`{"version": 1, "data": {"a": ["b"]}}`, `{"version": 2, "data": {}}`, `{"version": 1}`, `{"version": 1, "da`, ""} {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		path := filepath.Join(t.TempDir(), "state.json")
		if err := os.WriteFile(path, text, 0o600); err != nil {
			t.Fatal(err)
		}
		var first, again map[string][]string
		if err := Read(path, &first); err != nil {
			if !strings.Contains(err.Error(), path) {
				t.Errorf("the error %q names no file", err)
			}
			return
		}
		if err := Write(path, first); err != nil {
			t.Fatal(err)
		}
		if err := Read(path, &again); err != nil || !cmp.Equal(first, again) {
			t.Errorf("%v reads back as %v: %v", first, again, err)
		}
	})
}
