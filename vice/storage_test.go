package vice

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

func (m *member) scrub() protocol.Scrub {
	m.t.Helper()
	return must(retried(m.t, func() (protocol.Scrub, error) { return m.Scrub(m.t.Context()) }))(m.t)
}

// awaitPackBytes waits until the size of the member's packs is as wanted.
func (m *member) awaitPackBytes(what string, wanted func(bytes int64) bool) {
	m.t.Helper()
	eventually(m.t, what, func() error {
		if bytes := m.packBytes(); !wanted(bytes) {
			return fmt.Errorf("the packs hold %d bytes", bytes)
		}
		return nil
	})
}

func (m *member) awaitRepair(text string) {
	m.t.Helper()
	eventually(m.t, "the chunk is fetched again", func() error {
		if len(m.placesOf(text)) == 0 {
			return fmt.Errorf("no pack of %s holds it", m.config.ID)
		}
		return nil
	})
}

func TestDamageIsRepairedFromAPeer(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3)
	g[1].config.ScrubInterval = time.Second
	g.start()[0].create("v", protocol.Settings{})
	data := noise(1, 2<<20)
	v := g[0].write("v", files{"f": data})
	g.settle()

	// A read finds it.
	g[0].damage(data[:32])
	g[0].wantFiles(v, files{"f": data})
	g[0].awaitRepair(data[:32])

	// With nobody reading, the scrub does.
	g[1].damage(data[1<<20:][:32])
	g[1].awaitRepair(data[1<<20:][:32])

	for _, pack := range g[2].packs() {
		check(t, os.Remove(pack))
	}
	if found := g[2].scrub(); found.Damaged == 0 || found.Lost > 0 {
		t.Errorf("the scrub of a member without its packs found %+v", found)
	}
	g.wantIdentical()

	// A start finds what went while the member was down.
	g.start().settle()
	g[2].stop()
	check(t, os.RemoveAll(filepath.Dir(g[2].packs()[0])))
	g[2].start().awaitRepair(data[:32])
}

func TestDamageWithNoPeerIsReportedAndNeverServed(t *testing.T) {
	m := newMember(t, "a").start()
	m.create("v", protocol.Settings{})
	want := files{"bad\xff": noise(1, 1<<20), "good": noise(2, 1<<10)}
	v := m.write("v", want)
	if report := m.fsck(); len(report.Problems) > 0 || report.Objects != 3 || report.Chunks < 3 {
		t.Fatalf("a sound directory gives %+v", report)
	}
	m.damage(want["bad\xff"][500<<10:][:32])
	if problems := strings.Join(m.fsck().Problems, "\n"); !strings.Contains(problems, `"bad\xff"`) || strings.Contains(problems, "good") {
		t.Fatalf("fsck says %q", problems)
	}
	_, err := m.start().read(v, m.root(v)["bad\xff"].Content)
	wantError(t, err, content.ErrMissing, "")
	if found := m.scrub(); found.Lost != 1 {
		t.Errorf("the scrub found %+v", found)
	}

	// Vice no longer claims to have the file, so a node that writes it again repairs it.
	want["copy"] = want["bad\xff"]
	m.wantFiles(m.write("v", files{"copy": want["copy"]}), want)
	if found := m.scrub(); found.Lost != 0 {
		t.Errorf("the scrub found %+v", found)
	}
}

func TestGarbageCollectionKeepsWhatIsNeeded(t *testing.T) {
	const size = 1 << 20
	m := newMember(t, "a")
	m.config.UploadGrace = time.Nanosecond
	m.start().create("v", protocol.Settings{Resolvers: []protocol.ResolverRule{
		{Glob: "*.md", Resolver: protocol.MergeText}, {Glob: "*.pin", Resolver: protocol.PreferServer},
	}})
	v := m.write("v", files{"plain": noise(1, 8*size), "shot": noise(2, size), "a.md": "1\n2\n3\n4\n5\n", "a.pin": "base"})
	offline := m.root(v)
	m.write("v", files{"plain": "short", "a.md": "one\n2\n3\n4\n5\n", "a.pin": noise(3, size)})
	snapshot := must(m.CloneVolume(t.Context(), "v", "snapshot", true))(t)
	m.send(v, offline, files{"a.pin": noise(4, size)})
	m.write("v", files{"shot": "", "a.pin": "later"})

	if found := m.scrub(); found.FreedBytes < 8*size || m.packBytes() > 4*size {
		t.Errorf("the collection freed %d bytes and left %d", found.FreedBytes, m.packBytes())
	}
	if must(m.read(snapshot, m.root(snapshot)["shot"].Content))(t) != noise(2, size) {
		t.Error("the snapshot has lost a file")
	}
	check(t, m.DeleteVolume(t.Context(), "snapshot"))
	m.scrub()
	if has := must(m.Chunks(v.ID).Has(t.Context(), []content.Ref{offline["shot"].Content}))(t); has[0] {
		t.Error("a file outlives its snapshot")
	}
	conflict := must(m.Conflicts(t.Context(), v.ID))(t)[0]
	if must(m.read(v, conflict.Server))(t) != noise(3, size) || must(m.read(v, conflict.Local))(t) != noise(4, size) {
		t.Error("a side of the conflict is lost")
	}
	// The second merge starts from a version that was never the file's.
	m.send(v, offline, files{"a.md": "1\n2\n3\n4\nfive\n"})
	file := offline["a.md"]
	file.Content = must(content.Scan(strings.NewReader("1\n2\n3\n4\nfive\n")))(t).Root
	offline["a.md"] = file
	m.scrub()
	v.Stamp = m.send(v, offline, files{"a.md": "1\n2\nthree\n4\nfive\n"}).Stamp
	m.wantFiles(v, files{"plain": "short", "a.pin": "later", "a.md": "one\n2\nthree\n4\nfive\n"})

	check(t, m.DeleteVolume(t.Context(), "v"))
	m.awaitPackBytes("the deleted volume's chunks are gone", func(bytes int64) bool { return bytes == 0 })
}

func TestUploadOutlivesCollectionAndRestart(t *testing.T) {
	m := newMember(t, "a").start()
	v := m.create("v", protocol.Settings{})
	ref := must(save(t.Context(), m.Chunks(v.ID), noise(1, 1<<20)))(t)
	m.stop()
	m.start().scrub()
	outcome := must(m.Reintegrate(t.Context(), v.ID, batch(nil, map[string]content.Ref{"f": ref})))(t)
	v.Stamp = outcome.Stamp
	m.wantFiles(v, files{"f": noise(1, 1<<20)})
}

// With no grace at all, uploads are taken away under their writers. Those must
// be refused; none may commit without its chunks.
func TestCollectionRacesWithCommits(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3)
	for _, m := range g {
		m.config.UploadGrace = time.Nanosecond
	}
	v := g.start()[0].create("v", protocol.Settings{})
	done := make(chan struct{})
	go func() {
		defer close(done)
		for range 15 {
			for _, m := range g {
				if _, err := m.Scrub(t.Context()); err != nil && !errors.Is(err, protocol.ErrUnavailable) {
					t.Error(err)
				}
			}
		}
	}()
	want := files{}
	for i, racing := 0, true; racing || len(want) == 0; i++ {
		name, data := fmt.Sprint(i), noise(uint64(i), 40<<10)
		if ref, err := save(t.Context(), g[i%3].Chunks(v.ID), data); err == nil {
			b := batch(nil, map[string]content.Ref{name: ref})
			outcome := must(retried(t, func() (protocol.Outcome, error) { return g[i%3].Reintegrate(t.Context(), v.ID, b) }))(t)
			if v.Stamp = outcome.Stamp; len(outcome.Refusals) == 0 {
				want[name] = data
			}
		}
		select {
		case <-done:
			racing = false
		default:
		}
	}
	g[0].wantFiles(v, want)
	g.wantIdentical()
}

func TestCapacityRefusesGrowthAndNotDeletes(t *testing.T) {
	m := newMember(t, "a").start()
	m.create("v", protocol.Settings{Capacity: 1000})
	v := m.write("v", files{"old": noise(1, 600)})
	refusals := m.send(v, m.root(v), files{"new": noise(2, 600)}).Refusals
	if !slices.ContainsFunc(refusals, func(r protocol.Refusal) bool { return strings.Contains(r.Reason, "the volume is full") }) {
		t.Fatalf("the refusals are %v", refusals)
	}
	m.write("v", files{"old": ""})
	m.wantFiles(m.write("v", files{"new": noise(2, 600)}), files{"new": noise(2, 600)})
}

// smallDisk mounts a file system of so many MiB.
func smallDisk(t *testing.T, size int) string {
	t.Helper()
	dir := t.TempDir()
	if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprintf("size=%dm", size)); err != nil && os.Getenv("CI") == "true" {
		t.Fatalf("this test needs to mount a tmpfs: %v", err)
	} else if err != nil {
		t.Skipf("this test needs to mount a tmpfs: %v", err)
	}
	t.Cleanup(func() { check(t, syscall.Unmount(dir, syscall.MNT_DETACH)) })
	return dir
}

// on puts the member's data on a small disk, where garbage has no grace.
func (m *member) on(disk string) *member {
	m.config.DataDir, m.config.UploadGrace = filepath.Join(disk, "data"), time.Nanosecond
	return m
}

// fill makes a file that leaves so many bytes of a disk free.
func fill(t *testing.T, disk, name string, free int64) {
	t.Helper()
	var stat syscall.Statfs_t
	check(t, syscall.Statfs(disk, &stat))
	file := must(os.Create(filepath.Join(disk, name)))(t)
	check(t, errors.Join(syscall.Fallocate(int(file.Fd()), 0, 0, int64(stat.Bavail)*stat.Bsize-free), file.Close()))
}

func TestFullDiskRefusesStaysUpAndRecovers(t *testing.T) {
	t.Parallel()
	disk := smallDisk(t, 240)
	m := newMember(t, "a").on(disk)
	m.start().create("spare", protocol.Settings{})
	m.create("v", protocol.Settings{})
	want := files{"big": noise(1, 16<<20), "small": "stays"}
	v := m.write("v", want)
	fill(t, disk, "other", 96<<20) // all but the reserve

	_, err := save(t.Context(), m.Chunks(v.ID), noise(2, 4<<20))
	wantError(t, err, protocol.ErrNoSpace, "Vice's disk is full")
	if state := must(m.Group(t.Context()))(t).Members[0]; !state.Full || state.Problem == "" {
		t.Errorf("the member says %+v", state)
	}
	m.wantFiles(v, want)
	m.write("v", files{"big": ""})
	m.awaitPackBytes("the member has collected its garbage by itself", func(bytes int64) bool { return bytes < 1<<20 })
	want = files{"small": "stays", "new": noise(2, 4<<20)}
	v = m.write("v", files{"new": want["new"]})

	// Something else takes the last byte, while the server is down.
	m.stop()
	fill(t, disk, "rest", 0)
	m.start().wantFiles(v, want)
	check(t, m.DeleteVolume(t.Context(), "spare"))
	check(t, errors.Join(os.Remove(filepath.Join(disk, "rest")), os.Remove(filepath.Join(disk, "other"))))
	m.write("v", files{"more": noise(3, 1<<20)})
	group{m}.wantIdentical()
}

func TestCompactionLeavesAFullDiskRoomToDelete(t *testing.T) {
	t.Parallel()
	disk := smallDisk(t, 320)
	m := newMember(t, "a").on(disk)
	m.start().create("v", protocol.Settings{})
	m.write("v", files{"stays": noise(1, 56<<20), "goes": noise(2, 6<<20)})
	m.write("v", files{"goes": ""})
	m.stop()
	fill(t, disk, "other", 0)
	m.start().scrub()
	check(t, m.DeleteVolume(t.Context(), "v"))
	m.awaitPackBytes("the deleted volume's chunks are gone", func(bytes int64) bool { return bytes == 0 })
}

func TestFullMemberRepairsAnIndexAndThenFreesRoom(t *testing.T) {
	t.Parallel()
	disk, g := smallDisk(t, 240), newGroup(t, 3)
	full := g[2].on(disk)
	g.start()[0].create("v", protocol.Settings{})
	stays := noise(1, 1<<20)
	v := g[0].write("v", files{"stays": stays, "goes": noise(2, 8<<20)})
	g.settle()
	fill(t, disk, "other", 80<<20)
	root := g[0].root(v)["stays"].Content
	index := must(g[0].Chunks(v.ID).Get(t.Context(), []content.Ref{root}))(t)[0]
	full.damage(string(index.Packed[:64]))
	g[0].write("v", files{"goes": "", "never here": noise(3, 1<<20)})
	full.awaitPackBytes("the member has collected its garbage", func(bytes int64) bool { return bytes < 2<<20 })
}

func TestSnapshotsAndClones(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3).start()
	_, followers := g.settle()
	m := followers[0]
	m.create("v", protocol.Settings{Capacity: 1 << 30})
	before := files{"same": noise(1, 1<<20), "changed": "old", "removed": "old"}
	m.write("v", before)
	g.settle()
	size := m.packBytes()
	snapshot := must(m.CloneVolume(t.Context(), "v", "snapshot", true))(t)
	must(m.CloneVolume(t.Context(), "snapshot", "clone", false))(t)
	if g.settle(); m.packBytes() != size || snapshot.Settings.Capacity != 1<<30 || snapshot.Origin != "v" || !snapshot.ReadOnly {
		t.Errorf("the chunks grew from %d to %d bytes for %+v", size, m.packBytes(), snapshot)
	}
	_, err := m.CloneVolume(t.Context(), "v", "clone", false)
	wantError(t, err, protocol.ErrVolumeExists, "")

	v := m.write("v", files{"changed": "new", "removed": ""})
	clone := m.write("clone", files{"changed": "cloned", "added": "cloned"})
	if refusals := m.send(snapshot, nil, files{"f": "x"}).Refusals; len(refusals) == 0 || !strings.Contains(refusals[0].Reason, "read-only") {
		t.Errorf("a write to the snapshot met %v", refusals)
	}
	m.wantFiles(v, files{"same": before["same"], "changed": "new"})
	m.wantFiles(snapshot, before)

	check(t, errors.Join(m.DeleteVolume(t.Context(), "v"), m.DeleteVolume(t.Context(), "snapshot")))
	m.scrub()
	m.wantFiles(clone, files{"same": before["same"], "changed": "cloned", "removed": "old", "added": "cloned"})
}
