package replication

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/test/rig"
)

// archiveOf returns the path of a tar file that holds files.
func archiveOf(t *testing.T, files rig.Files) string {
	t.Helper()
	dir, path := rig.Folder{T: t, Dir: t.TempDir()}, filepath.Join(t.TempDir(), "files.tar")
	dir.WriteAll(files)
	dir.Shell(`tar cf "$1" .`, path)
	return path
}

func hasNoSnapshot(m *rig.Member) error {
	if list := m.Coda("volume", "list"); strings.Contains(list, "snapshot of") {
		return fmt.Errorf("the volumes are %s", list)
	}
	return nil
}

func TestViceStopsAtOnceWhileALinkIsSilent(t *testing.T) {
	t.Parallel()
	m := rig.NewMember(t, "a").Start()
	silent, err := net.Dial("tcp", m.Address)
	rig.Check(t, err)
	defer silent.Close()
	_, err = silent.Read(make([]byte, 1)) // Vice has begun its handshake
	rig.Check(t, err)

	began := time.Now()
	m.Stop()
	if took := time.Since(began); took > rig.Promised(5*time.Second) {
		t.Errorf("Vice stopped after %v", took)
	}
}

func TestCommandsEndWhenTheLinkGoesSilent(t *testing.T) {
	t.Parallel()
	m, lone := rig.NewMember(t, "a").Start(), rig.NewMember(t, "a").Start()
	small := rig.Files{}
	for i := range 20 {
		small[fmt.Sprint(i)] = rig.Noise(uint64(i), 10<<10)
	}
	archive := archiveOf(t, small)
	m.Coda("volume", "import", "v", archive)

	export, upload, call, watch := rig.NewLink(t, m.Address), rig.NewLink(t, m.Address), rig.NewLink(t, m.Address), rig.NewLink(t, lone.Address)
	export.SilenceAt(&export.Down, 50<<10)
	upload.SilenceAfter(50 << 10)
	call.LoseRepliesAfter(func(request []byte) bool { return bytes.Contains(request, []byte("unanswered")) })
	watch.SilenceAt(&watch.Down, 2<<10)
	absent := fmt.Sprintf("b=%s,c=%s", rig.NewMember(t, "b").Address, rig.NewMember(t, "c").Address)
	began := time.Now()
	var jobs []*rig.Job
	for link, args := range map[*rig.Link][]string{
		export: {"volume", "export", "v", filepath.Join(t.TempDir(), "out.tar")},
		upload: {"volume", "import", "w", archive},
		call:   {"volume", "create", "unanswered"},
		watch:  {"vice", "members", "set", "a=" + watch.Address + "," + absent},
	} {
		jobs = append(jobs, rig.StartJob(t, rig.Command(append(args, "--insecure", "--server", link.Address)...)))
	}
	for _, job := range jobs {
		err := job.Wait()
		if t.Logf("after %v: %v", time.Since(began), err); err == nil || time.Since(began) > rig.Promised(time.Minute) {
			t.Error("want a failure within a minute")
		}
	}
	if *rig.Full { // it takes a minute
		rig.Eventually(t, func() error { return hasNoSnapshot(m) })
	}
}

func TestExportIntoAClosedPipeLeavesNoSnapshot(t *testing.T) {
	t.Parallel()
	m := rig.NewMember(t, "a").Start()
	m.Coda("volume", "create", "v")
	reader, writer, err := os.Pipe()
	rig.Check(t, errors.Join(err, reader.Close()))
	defer writer.Close()
	export := rig.Command(m.At("volume", "export", "v")...)
	if export.Stdout = writer; export.Run() == nil {
		t.Error("the export succeeded")
	}
	rig.Check(t, hasNoSnapshot(m))
}

// At this rate the node's socket stays full for longer than Vice's keepalive timeout.
func TestSlowReaderGetsALongListing(t *testing.T) {
	if !*rig.Full {
		t.Skip("it takes minutes; run it with -full")
	}
	t.Parallel()
	site, files := rig.NewSite(t), rig.Files{}
	for i := range 12000 {
		files[fmt.Sprint("d/", i)] = fmt.Sprint(i)
	}
	site.Volume("import", rig.VolumeName, archiveOf(t, files))
	node := rig.NewNode(t, site.Dir, "slow", site.Address, "--download-limit", "4k")
	node.Mount()
	entries, err := os.ReadDir(node.Path("d"))
	if rig.Check(t, err); len(entries) != len(files) {
		t.Errorf("the node lists %d files", len(entries))
	}
}
