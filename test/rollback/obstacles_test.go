package rollback

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/test/loopback"
	"github.com/kubecoda/kubecoda/test/rig"
)

func TestLostFilesOutlastAFullVolumeAndAFullCache(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a := site.Node("a", "--cache-size", "2Mi")
	putBack := backUp(t, site)
	want := rig.Files{"d/lost": rig.Noise(1, 1<<20)}
	a.WriteAll(want)
	a.Sync()
	a.Link.Cut()
	putBack()
	site.Volume("set", rig.VolumeName, "--set", "capacity=512Ki")
	a.Link.Restore()
	a.AwaitStatus(func(s control.Status) bool { return strings.Contains(s.Reason, "the volume is full") })

	a.Restart()
	for {
		name, contents := fmt.Sprint("written", len(want)), rig.Noise(uint64(len(want)+1), 200<<10)
		err := os.WriteFile(a.Path(name), []byte(contents), 0o644)
		if errors.Is(err, syscall.ENOSPC) {
			rig.Check(t, os.RemoveAll(a.Path(name)))
			break
		}
		rig.Check(t, err)
		want[name] = contents
	}
	a.WantTree(want)

	site.Volume("set", rig.VolumeName, "--set", "capacity=16Mi")
	a.Sync()
	site.Node("witness").WantTree(want)
}

func TestNodeThatMayOnlyReadArchivesWhatViceHasLost(t *testing.T) {
	t.Parallel()
	rig.NeedFUSE(t)
	disk := rig.Folder{T: t, Dir: t.TempDir()}
	rig.Coda(t, "pki", "init", disk.Path("ca"))
	for name, role := range map[string]string{"member": "member", "root": "admin", "writer": "node", "reader": "node"} {
		rig.Coda(t, "pki", "issue", role, name, "--ca", disk.Path("ca"), "--out", disk.Path("tls-"+name))
	}
	address := loopback.AnyPort()
	startVice := func() *rig.Process {
		vice := rig.Start(t, "vice", "vice", "--data", disk.Path("vice"), "--listen", address, "--tls-dir", disk.Path("tls-member"))
		_, rest, _ := strings.Cut(vice.AwaitLine("address="), "address=")
		address = strings.Fields(rest)[0]
		return vice
	}
	mount := func(name string) *rig.Node {
		n := rig.NewNode(t, disk.Dir, name, address, "--insecure=false", "--tls-dir", disk.Path("tls-"+name))
		n.Mount()
		return n
	}
	vice := startVice()
	rig.Coda(t, "volume", "create", rig.VolumeName, "--set", "access=writer:ReadWrite,*:ReadOnly", "--server", address, "--tls-dir", disk.Path("tls-root"))
	writer, reader := mount("writer"), mount("reader")
	old, lost := rig.Files{"f": "v1", "removed": "x"}, rig.Files{"f": "v2", "d/new": "new"}
	writer.WriteAll(old)
	rig.Converge(t, writer, reader)
	vice.Stop()
	disk.Shell("cp -a vice backup")
	vice = startVice()
	writer.WriteAll(lost)
	writer.Remove("removed")
	rig.Converge(t, writer, reader)
	writer.Disconnect()
	vice.Stop()
	disk.Shell("rm -r vice; mv backup vice")
	startVice()

	reader.Sync()
	reader.WantTree(old)
	unpacked := rig.Folder{T: t, Dir: t.TempDir()}
	unpacked.Shell(`tar xf "$1"`, reader.Status().Rollback.Archive)
	unpacked.WantTree(lost)

	writer.Reconnect()
	writer.Sync()
	reader.Sync()
	reader.WantTree(lost)
}
