package replication

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/test/rig"
)

// damageLargeTables overwrites some bytes in the middle of each large table of a cache.
func damageLargeTables(t *testing.T, cache string) {
	t.Helper()
	tables, err := filepath.Glob(filepath.Join(cache, "store/*.sst"))
	rig.Check(t, err)
	for _, table := range tables {
		info, err := os.Stat(table)
		if rig.Check(t, err); info.Size() > 1<<20 {
			file, err := os.OpenFile(table, os.O_WRONLY, 0)
			rig.Check(t, err)
			_, err = file.WriteAt([]byte("damage"), info.Size()/2)
			rig.Check(t, errors.Join(err, file.Close()))
		}
	}
}

func TestVenusThatMeetsDamageSendsItsLogAndStartsAnew(t *testing.T) {
	site := rig.NewSite(t)
	other, files := site.Node("other"), rig.Files{}
	// Their attributes make a store that is too large to be checked at each start.
	for i := range 90 {
		name := fmt.Sprint("d/", i)
		files[name] = ""
		other.Write(name, "")
		rig.Check(t, unix.Setxattr(other.Path(name), "user.noise", []byte(rig.Noise(uint64(i), 60<<10)), 0))
	}
	other.Sync()
	node := site.Node("node")
	node.WantTree(files)
	node.Link.Cut()
	node.Restart() // which makes tables, and reads little of them
	files["unsent"] = "the only copy"
	node.Write("unsent", files["unsent"])
	first := node.Status().VenusPid
	rig.Check(t, unix.Kill(first, unix.SIGSTOP)) // so that no table comes or goes
	damageLargeTables(t, node.Cache)
	rig.Check(t, unix.Kill(first, unix.SIGCONT))

	if err := node.HasTree(files); !errors.Is(err, unix.EIO) {
		t.Fatalf("reading the damaged cache gave %v", err)
	}
	node.AwaitStatus(func(s control.Status) bool {
		return s.VenusPid == first && s.PendingRecords > 0 && strings.Contains(s.Damage, "the store is damaged")
	})

	node.Link.Restore()
	other.AwaitTree(files)
	node.AwaitTree(files)
	if s := node.Status(); s.VenusPid == first || !strings.Contains(s.Damage, filepath.Join(node.Cache, "damaged-1")) {
		t.Errorf("after the restart the status is %+v", s)
	}
}
