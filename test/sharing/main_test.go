package sharing

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"sync"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "4") // the tests mostly wait for other processes
	rig.Main(m)
}

func want[T comparable](t *testing.T, what string, got, wanted T) {
	t.Helper()
	if got != wanted {
		t.Errorf("%s: got %.300s, want %.300s", what, fmt.Sprint(got), fmt.Sprint(wanted))
	}
}

// converge syncs the nodes, and checks that they end with one tree and no conflict.
func converge(t *testing.T, nodes ...*rig.Node) {
	t.Helper()
	rig.Converge(t, nodes...)
	if all := nodes[0].Conflicts(); len(all) > 0 {
		t.Fatalf("there are %d conflicts, and the first is %+v", len(all), all[0])
	}
}

func wantError(t *testing.T, what string, err, wanted error) {
	t.Helper()
	if !errors.Is(err, wanted) {
		t.Errorf("%s: got %v, want %v", what, err, wanted)
	}
}

// together runs work for all the nodes at once, and returns the error of each.
func together(nodes []*rig.Node, work func(*rig.Node) error) []error {
	var running sync.WaitGroup
	errs, start := make([]error, len(nodes)), make(chan struct{})
	for i, n := range nodes {
		running.Go(func() {
			<-start
			errs[i] = work(n)
		})
	}
	close(start)
	running.Wait()
	return errs
}

// write opens a file to write with the further flags, writes text and closes it.
func write(path string, flags int, text string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|flags, 0o644)
	if err != nil {
		return err
	}
	_, err = file.WriteString(text)
	return errors.Join(err, file.Close())
}
