package cli

import (
	"context"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/kubecoda/kubecoda/internal/control"
)

// venusThatAnswers serves the calls of `coda atomically`. It reports each, and whether the lock was held.
func venusThatAnswers(t *testing.T, refusal error) (*control.Client, <-chan string) {
	dir, calls, mux := t.TempDir(), make(chan string, 2), http.NewServeMux()
	for _, call := range []control.Call[control.None, control.None]{control.BeginAtomic, control.EndAtomic} {
		call.Handle(mux, func(_ context.Context, volume string, none control.None) (control.None, error) {
			if control.IsAtomicLocked(dir, volume) {
				calls <- string(call) + ", locked"
			} else {
				calls <- string(call)
			}
			return none, refusal
		})
	}
	listener, err := control.Listen(dir)
	if err != nil {
		t.Fatal(err)
	}
	server := &http.Server{Handler: mux}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { _ = server.Close() })
	return control.At(control.Location{CacheDir: dir, Volume: "v"}), calls
}

func TestAtomicallyExitsAsItsCommandDoes(t *testing.T) {
	venus, calls := venusThatAnswers(t, nil)
	lock := control.AtomicLockPath(venus.CacheDir, venus.Volume)
	for _, test := range []struct {
		command []string
		want    int
	}{
		{[]string{"true"}, 0},
		{[]string{"sh", "-c", "exit 7"}, 7},
		{[]string{"sh", "-c", "kill -KILL $$"}, 137},
		{[]string{"sh", "-c", "kill -TERM $PPID; exec sleep 60"}, 143}, // the signal is passed on
		{[]string{"sh", "-c", `ls -l /proc/$PPID/fd | grep -qF "$0" && ! ls -l /proc/$$/fd | grep -qF "$0"`, lock}, 0},
		{[]string{venus.CacheDir}, 126},
		{[]string{"no-such-command"}, 127},
		{[]string{"./no-such-command"}, 127},
	} {
		err := runAtomically(t.Context(), venus, test.command)
		if exit, hasCode := errors.AsType[exitError](err); exit.code != test.want || err != nil && !hasCode {
			t.Errorf("%q gives %v, want the code %d", test.command, err, test.want)
		}
		if got := []string{<-calls, <-calls}; !slices.Equal(got, []string{"atomic/begin, locked", "atomic/end"}) {
			t.Errorf("for %q Venus got %q", test.command, got)
		}
	}
}

func TestAtomicallyRunsNothingIfVenusRefuses(t *testing.T) {
	venus, _ := venusThatAnswers(t, errors.New("not now"))
	made := filepath.Join(t.TempDir(), "made")
	if err := runAtomically(t.Context(), venus, []string{"touch", made}); err == nil || err.Error() != "not now" {
		t.Errorf("it gives %v", err)
	}
	if _, err := os.Stat(made); err == nil || control.IsAtomicLocked(venus.CacheDir, venus.Volume) {
		t.Error("the command has run, or its lock is still held")
	}
}
