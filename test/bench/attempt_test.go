package bench

import (
	"errors"
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/test/rig"
)

// attempt returns the failure of work in a system's folder, which would otherwise end the benchmark.
func attempt(s system, work func(system) time.Duration) (took time.Duration, err error) {
	t, ended := &catcher{TB: s.T}, make(chan struct{})
	s.T = t
	go func() {
		defer close(ended)
		t.err = errors.New("the work has ended early")
		took, t.err = work(s), nil
	}()
	<-ended
	return took, t.err
}

type catcher struct {
	testing.TB
	err error
}

func (c *catcher) Fatal(args ...any) { c.Fatalf("%s", fmt.Sprint(args...)) }

func (c *catcher) Fatalf(format string, args ...any) {
	c.err = fmt.Errorf(format, args...)
	runtime.Goexit()
}

func TestFailedWorkIsAnErrorAndNoTime(t *testing.T) {
	s := system{Folder: rig.Folder{T: t, Dir: t.TempDir()}}
	for script, fails := range map[string]bool{"rm missing": true, "touch new": false} {
		took, err := attempt(s, func(s system) time.Duration { return timed(func() { s.Shell(script) }) })
		if (err != nil) != fails || (took == 0) != fails {
			t.Errorf("%s took %s, with the error %v", script, took, err)
		}
	}
}
