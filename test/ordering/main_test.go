package ordering

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/test/rig"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	// The slow link.
	slowRoundTrip = 100 * time.Millisecond
	slowRate      = 10 * rig.Mbit

	// aWhile is ample time for a small change to cross a fast link, were it sent.
	aWhile = 3 * time.Second
	// absent is what contents gives for a file that does not exist.
	absent = "(absent)"
)

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "6") // the tests mostly wait for slow links
	rig.Main(m)
}

// slowNode returns a node that has written and synced files, and whose link is slow from then on.
func slowNode(site *rig.Site, files rig.Files) *rig.Node {
	a := site.Node("a", rig.Patient...)
	a.WriteAll(files)
	slowDown(a)
	return a
}

// slowDown syncs a node, and makes its link slow. The restart makes it forget the earlier rate.
func slowDown(n *rig.Node) {
	n.T.Helper()
	n.Sync()
	n.Process.Stop()
	n.Link.Shape(slowRoundTrip, slowRate)
	n.Mount()
	n.Sync()
}

// lose cuts a node's link, and returns a new node that shows what Vice is left with.
func lose(site *rig.Site, lost *rig.Node) *rig.Node {
	lost.T.Helper()
	lost.Link.Cut()
	// The restart ends any commit that is under way, so the volume stays as the new node finds it.
	site.Vice.Stop()
	site.StartVice()
	return site.Node(fmt.Sprint("after-", lost.Process.Pid()), rig.Patient...)
}

// loseWhenSilent is lose, once the node has sent the bytes that its link's SilenceAfter allows.
func loseWhenSilent(site *rig.Site, lost *rig.Node) *rig.Node {
	lost.T.Helper()
	rig.Eventually(lost.T, func() error {
		if !lost.Link.IsSilent() {
			return fmt.Errorf("the node has sent only %d bytes", lost.Link.Up.Load())
		}
		return nil
	})
	return lose(site, lost)
}

// drain is Sync for a log that may be stuck: it fails sooner, and with the reason.
func drain(n *rig.Node) {
	n.T.Helper()
	rig.Coda(n.T, "sync", n.Dir, "--timeout", "30s")
}

// contents returns what a file holds, or absent.
func contents(n *rig.Node, name string) string {
	n.T.Helper()
	data, err := os.ReadFile(n.Path(name))
	if errors.Is(err, fs.ErrNotExist) {
		return absent
	}
	rig.Check(n.T, err)
	return string(data)
}

// has says how a node's file differs from wanted, if it does.
func has(n *rig.Node, name, wanted string) error {
	n.T.Helper()
	if got := contents(n, name); got != wanted {
		return fmt.Errorf("on node %s, %s has %d bytes %.40q, want %d bytes %.40q", n.Name, name, len(got), got, len(wanted), wanted)
	}
	return nil
}

// writeSynced opens a file with O_TRUNC, writes, syncs and closes it.
func writeSynced(path, text string) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	if _, err = file.WriteString(text); err == nil {
		err = file.Sync()
	}
	return errors.Join(err, file.Close())
}

// overwriteSynced writes into an open file, and syncs it.
func overwriteSynced(file *os.File, text string, offset int) error {
	if _, err := file.WriteAt([]byte(text), int64(offset)); err != nil {
		return err
	}
	return file.Sync()
}

// repeat runs step with 1, 2 and so on in the background, until it fails or stop is called.
func repeat(t *testing.T, interval time.Duration, step func(n int) error) (stop func()) {
	stopping, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		ticks := time.Tick(interval)
		for n := 1; ; n++ {
			if err := step(n); err != nil {
				t.Errorf("step %d of the writer: %v", n, err)
				return
			}
			select {
			case <-ticks:
			case <-stopping:
				return
			}
		}
	}()
	stop = sync.OnceFunc(func() {
		close(stopping)
		<-stopped
	})
	t.Cleanup(stop)
	return stop
}
