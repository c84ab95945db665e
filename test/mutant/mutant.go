// Package mutant shows that a test can fail: it runs the test again on the real
// source with one rule broken on purpose.
package mutant

import (
	"bytes"
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
)

// isPlanting is off by default, as each fault takes a build of its own.
var isPlanting = flag.Bool("plant", false, "plant the faults, instead of only checking that they fit the source")

// Fault is one change to the source.
type Fault struct {
	// File is relative to the test's package, and has Right in it exactly once.
	File, Right, Wrong string
}

// Catch runs `go test` with args on the current package, with fault planted in
// what is compiled; no file is changed. That must fail with output that matches
// symptom, which Catch returns.
func Catch(t *testing.T, fault Fault, symptom string, args ...string) (output string) {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	original, err := filepath.Abs(fault.File)
	check(err)
	source, err := os.ReadFile(original)
	check(err)
	if n := bytes.Count(source, []byte(fault.Right)); n != 1 {
		t.Fatalf("%s has %q %d times, not once", fault.File, fault.Right, n)
	}
	if !*isPlanting {
		t.Skip("the fault fits the source; -plant runs the test with it")
	}
	dir := t.TempDir()
	broken, overlay := filepath.Join(dir, "broken.go"), filepath.Join(dir, "overlay.json")
	check(os.WriteFile(broken, bytes.Replace(source, []byte(fault.Right), []byte(fault.Wrong), 1), 0o600))
	replacement, err := json.Marshal(map[string]map[string]string{"Replace": {original: broken}})
	check(err)
	check(os.WriteFile(overlay, replacement, 0o600))

	text, err := exec.Command("go", append([]string{"test", "-count=1", "-vet=off", "-overlay", overlay, "."}, args...)...).CombinedOutput()
	if err == nil || !regexp.MustCompile(symptom).Match(text) {
		t.Fatalf("with the fault planted, go test gave %v and no %q:\n%.3000s", err, symptom, text)
	}
	return string(text)
}
