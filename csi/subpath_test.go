package csi_test

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/test/rig"
)

// sync sends what programs have closed, and learns what Vice has.
func (n *node) sync(volume string) {
	n.t.Helper()
	// A close returns before Venus has heard of it, and any later request comes after that.
	must(n.t, unix.Statfs(filepath.Join(n.args.StateDir, "mounts", volume), new(unix.Statfs_t)))
	_, err := control.Sync.Do(n.t.Context(), n.venus(volume), control.None{})
	must(n.t, err)
}

func TestSubPathFollowsAnotherNodesChanges(t *testing.T) {
	t.Parallel()
	volumes := catalog.Volumes{"shop/a": startServer(t, t.TempDir()).create("a")}
	core, edge := newNode(t), newNode(t)
	core.args.Node = "core"
	for _, n := range []*node{core, edge} {
		n.learn(volumes)
		n.start()
	}
	author, reader := rig.Folder{T: t, Dir: core.publish(core.claim("author", "shop/a"))}, edge.publish(edge.claim("reader", "shop/a"))
	converge := func() {
		core.sync("a")
		edge.sync("a")
	}
	author.Write("f", "first")
	converge()
	container, last := rig.StartSubPath(t, filepath.Join(reader, "f")), "first"

	for _, step := range []struct {
		contents string
		change   func(name, contents string)
	}{{"overwritten", author.Write}, {"renamed over", author.Save}, {"overwritten once more", author.Write}} {
		if got := container.Read(); got != last {
			t.Fatalf("a new container reads %q, want %q", got, last)
		}
		step.change("f", step.contents)
		converge()
		if got := container.Read(); got != last && got != step.contents {
			t.Fatalf("the running container reads %q, want %q or %q", got, last, step.contents)
		}
		container.Restart()
		last = step.contents
	}

	must(t, os.WriteFile(container.Path, []byte("the container's"), 0o600))
	edge.sync("a")
	core.sync("a")
	must(t, holds(author.Dir, "the container's"))
}
