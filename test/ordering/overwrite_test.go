package ordering

import (
	"encoding/binary"
	"fmt"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/test/rig"
)

const (
	pageSize  = 4 * kib
	busyPages = 16 * mib / pageSize
)

// busyFile is a file of which each step overwrites one page, which then starts with the step's number.
type busyFile struct {
	original string
	// pageOf says which page a step overwrites.
	pageOf func(step int) int
	// steps counts those that have been synced.
	steps atomic.Int64
}

func page(step int) string {
	return string(binary.BigEndian.AppendUint64(nil, uint64(step))) + rig.Noise(uint64(step), pageSize-8)
}

func newBusyFile(pageOf func(step int) int) *busyFile {
	original := []byte(rig.Noise(0, busyPages*pageSize))
	for offset := 0; offset < len(original); offset += pageSize {
		binary.BigEndian.PutUint64(original[offset:], 0)
	}
	return &busyFile{original: string(original), pageOf: pageOf}
}

// overwrite takes a step every 5 ms, until stop is called.
func (f *busyFile) overwrite(t *testing.T, n *rig.Node) (stop func()) {
	file := n.Open("busy", os.O_RDWR)
	return repeat(t, 5*time.Millisecond, func(step int) error {
		defer f.steps.Add(1)
		return overwriteSynced(file, page(step), f.pageOf(step)*pageSize)
	})
}

// stepOf returns the step after which the file was as state is. There must be one.
func (f *busyFile) stepOf(t *testing.T, state string) (last int) {
	t.Helper()
	for offset := 0; offset+8 <= len(state); offset += pageSize {
		last = max(last, int(binary.BigEndian.Uint64([]byte(state[offset:offset+8]))))
	}
	if last < 0 || int64(last) > f.steps.Load()+1 {
		t.Fatalf("the file names step %d, which has not been taken", last)
	}
	replayed := []byte(f.original)
	for step := 1; step <= last; step++ {
		copy(replayed[f.pageOf(step)*pageSize:], page(step))
	}
	if string(replayed) != state {
		t.Fatalf("%d bytes have arrived with step %d in them, but the file was never like that", len(state), last)
	}
	return last
}

// follow checks that a node gets ever later states of the file, each within a few seconds.
func (f *busyFile) follow(t *testing.T, n *rig.Node) {
	t.Helper()
	seen, modified := 0, time.Time{}
	end := time.Now().Add(rig.Sized(0, 90*time.Second))
	for states := 0; states < 3 || time.Now().Before(end); states++ {
		rig.Within(t, rig.Promised(10*time.Second), func() error {
			// Reading the file costs too much to do at every try.
			if now := n.Stat("busy").ModTime(); !now.Equal(modified) {
				modified = now
				if step := f.stepOf(t, n.Read("busy")); step > seen {
					seen = step
					return nil
				}
			}
			return fmt.Errorf("node %s is still at step %d of %d", n.Name, seen, f.steps.Load())
		})
	}
}

func TestFileThatIsOverwrittenWithoutPauseKeepsArriving(t *testing.T) {
	t.Parallel()
	f := newBusyFile(func(step int) int { return step * 1237 % busyPages })
	nodes := rig.NewSite(t).Nodes(2, rig.Files{"busy": f.original}, rig.Patient...)
	a, b := nodes[0], nodes[1]
	stop := f.overwrite(t, a)
	f.follow(t, b)

	// The writer does not wait for a version that is on its way.
	a.Link.Silence()
	enough := f.steps.Load() + 200
	rig.Eventually(t, func() error {
		if f.steps.Load() < enough {
			return fmt.Errorf("on a silent link the writer has stopped at step %d", f.steps.Load())
		}
		return nil
	})
	stop()
	rig.Converge(t, a, b)
	if step := f.stepOf(t, b.Read("busy")); int64(step) != f.steps.Load() {
		t.Errorf("b ends at step %d of %d", step, f.steps.Load())
	}
}

func TestOverwritesCostWhatTheyChange(t *testing.T) {
	t.Parallel()
	const hotPages = 16
	f := newBusyFile(func(step int) int { return busyPages/2 + step%hotPages })
	site := rig.NewSite(t)
	a := slowNode(site, rig.Files{"busy": f.original})
	b := site.Node("b")
	b.Read("busy")
	stampBefore, bytesBefore := b.Status().Stamp, a.Link.Up.Load()
	stop := f.overwrite(t, a)
	f.follow(t, b)
	stop()
	rig.Converge(t, a, b)

	// A version has the changed pages, the rest of the chunks that they lie in, and a list of chunks.
	const perVersion = hotPages*pageSize + 512*kib
	versions, sent := int64(b.Status().Stamp-stampBefore), a.Link.Up.Load()-bytesBefore
	t.Logf("%d steps have arrived as %d versions, in %d bytes", f.steps.Load(), versions, sent)
	if sent > versions*perVersion {
		t.Errorf("that is more than %d bytes for each version", perVersion)
	}
}
