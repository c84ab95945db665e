package replication

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/test/rig"
)

// rot is a node whose cache gets a flipped bit during each fault of the servers.
type rot struct {
	node   *rig.Node
	files  rig.Files
	random *rand.Rand
	flips  int64
}

func startRot(t *testing.T, g rig.Group) *rot {
	t.Helper()
	r := &rot{
		node:  rig.NewNode(t, t.TempDir(), "rot", strings.Join(g.Addresses(), ","), "--scrub-rate=500Mi"),
		files: rig.Files{}, random: rand.New(rand.NewPCG(*seed, 30)),
	}
	r.node.Mount()
	for i := range 3 {
		r.files[fmt.Sprint("rot-", i)] = rig.Noise(*seed+uint64(i), 1000+i*100<<10)
	}
	r.node.WriteAll(r.files)
	r.node.Sync()
	return r
}

// strike flips a bit of a cached file. It may then append to the file, before the scrub has come by.
func (r *rot) strike() {
	r.node.T.Helper()
	r.awaitMended()
	name := fmt.Sprint("rot-", r.random.IntN(len(r.files)))
	at, bit := r.random.IntN(len(r.files[name])), byte(1)<<r.random.IntN(8)
	rig.Eventually(r.node.T, func() error { return r.flipBit(name, at, bit) })
	r.flips++
	if r.random.IntN(2) == 0 {
		r.node.Append(name, "more")
		r.files[name] += "more"
		r.node.Sync()
	}
}

// end stops the node, and returns the files that it has synced.
func (r *rot) end() rig.Files {
	r.node.T.Helper()
	r.awaitMended()
	r.node.Process.Stop()
	return r.files
}

// flipBit fails while no blob is exactly the file.
func (r *rot) flipBit(name string, at int, bit byte) error {
	want := r.files[name]
	blobs, err := filepath.Glob(filepath.Join(r.node.Cache, "files/*/??/*"))
	for _, path := range blobs {
		info, err := os.Stat(path)
		if data, _ := os.ReadFile(path); err != nil || string(data) != want {
			continue
		}
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		_, err = file.WriteAt([]byte{want[at] ^ bit}, int64(at))
		return errors.Join(err, file.Close(), os.Chtimes(path, info.ModTime(), info.ModTime()))
	}
	return errors.Join(fmt.Errorf("no blob has %s", name), err)
}

// awaitMended waits until the scrub has found every flipped bit, and programs read what they wrote.
func (r *rot) awaitMended() {
	r.node.T.Helper()
	r.node.AwaitStatus(func(s control.Status) bool { return s.Scrub.Damaged >= r.flips })
	rig.Eventually(r.node.T, func() error {
		for name, want := range r.files {
			if data, err := os.ReadFile(r.node.Path(name)); err != nil || string(data) != want {
				return errors.Join(fmt.Errorf("%s is not as it was written", name), err)
			}
		}
		return nil
	})
}
