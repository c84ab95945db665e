package crash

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

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/test/rig"
)

const absent = "absent"

var v1, v2, v3 = rig.Noise(1, 200<<10), rig.Noise(2, 200<<10), rig.Noise(3, 200<<10)

func describe(contents string) string {
	if i := slices.Index([]string{v1, v2, v3}, contents); i >= 0 {
		return fmt.Sprint("version ", i+1)
	}
	return fmt.Sprintf("%d bytes %.12q", len(contents), contents)
}

// wantOneOf checks that each file is in one of its states. A file that is not
// cached is let off if mayMiss says so.
func wantOneOf(t *testing.T, f rig.Folder, states map[string][]string, mayMiss ...string) {
	t.Helper()
	for name, allowed := range states {
		data, err := os.ReadFile(f.Path(name))
		if errors.Is(err, syscall.ENOENT) {
			data, err = []byte(absent), nil
		}
		if errors.Is(err, syscall.ETIMEDOUT) && slices.Contains(mayMiss, name) {
			continue
		}
		if err != nil || !slices.Contains(allowed, string(data)) {
			t.Errorf("%s has %s (%v)", f.Path(name), describe(string(data)), err)
		}
	}
}

// flushAllButContents does the worst that the kernel may: it writes the store's
// log and the file system's journal, and only the second block of each blob.
func flushAllButContents(t *testing.T, disk *rig.Disk) {
	t.Helper()
	for _, path := range blobs(t, disk.Dir) {
		if file, err := os.Open(path); err == nil { // or Venus has just deleted it
			rig.Check(t, errors.Join(unix.SyncFileRange(int(file.Fd()), 4096, 4096, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT), file.Close()))
		}
	}
	// No program is started here: it would close the test's files on the mount, and so wait for a Venus that is stopped.
	logs, err := filepath.Glob(disk.Path("store/*.log"))
	rig.Check(t, err)
	for _, path := range logs {
		if file, err := os.Open(path); err == nil { // or Venus has just deleted it
			rig.Check(t, errors.Join(file.Sync(), file.Close()))
		}
	}
	rig.Check(t, write(disk.Path("commit"), os.O_TRUNC, "x", true))
}

func TestPowerLossLeavesWholeVersions(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{"passthrough": nil, "page cache": {"--no-passthrough"}} {
		for _, lastSyncs := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", last syncs ", lastSyncs), func(t *testing.T) {
				t.Parallel()
				testPowerLoss(t, lastSyncs, flags)
			})
		}
	}
}

func testPowerLoss(t *testing.T, lastSyncs bool, flags []string) {
	site := rig.NewSite(t)
	a, disk := nodeOnDisk(t, site, flags...)
	b := site.Node("b")
	a.WriteAll(rig.Files{"rewritten": v1, "twice": v1, "saved": v1, "patched": v1, "log": v1, "halfway": v1, "emptied": v1, "removed": v1})
	b.WriteAll(rig.Files{"fetched": v1, "overwritten": v3[:9000]})
	rig.Converge(t, b, a)
	a.Link.Cut()
	rig.Check(t, os.Truncate(blobOf(t, a.Cache, v3[:9000]), 0))
	for _, name := range []string{"synced", "twice", "halfway"} {
		rig.Check(t, write(a.Path(name), os.O_TRUNC, v2, true))
	}
	emptied, database := a.Open("emptied", os.O_WRONLY), a.Open("database", os.O_RDWR|os.O_CREATE)
	for _, file := range []*os.File{emptied, database} {
		_, err := file.WriteString(v2)
		rig.Check(t, errors.Join(err, file.Sync()))
	}

	a.WriteAll(rig.Files{"rewritten": v2, "twice": v3, "new": v2})
	a.Save("saved", v2)
	a.Append("log", v2)
	a.Remove("removed")
	halfway, patched := a.Open("halfway", os.O_WRONLY|os.O_TRUNC), a.Open("patched", os.O_WRONLY)
	_, err := halfway.WriteString(v3[:9000])
	_, err2 := patched.WriteString(v2)
	rig.Check(t, errors.Join(err, err2, emptied.Truncate(0)))
	states := map[string][]string{
		"synced": {v2}, "database": {v2}, "fetched": {v1}, "halfway": {v2}, "patched": {v1}, "emptied": {v2},
		"rewritten": {v2, v1}, "twice": {v3, v2}, "saved": {v2, v1}, "log": {v1 + v2, v1}, "new": {v2, "", absent}, "removed": {absent, v1},
	}
	if lastSyncs {
		rig.Check(t, write(a.Path("last"), 0, "synced", true))
		states["last"], states["saved"], states["removed"] = []string{"synced"}, []string{v2}, []string{absent}
	}
	flushAllButContents(t, disk)
	rig.Check(t, disk.Fail())
	reboot(t, a, disk, emptied, database, halfway, patched)

	a.Write("overwritten", v3) // which needs no server, whatever became of the copy
	states["overwritten"] = []string{v3}
	wantOneOf(t, a.Folder, states, "fetched", "patched")
	rig.Converge(t, a, b)
	wantOneOf(t, b.Folder, states)
	wantNoConflicts(t, b)
	a.Process.Stop()
	wantSound(t, "--cache", a.Cache)
}

func TestChangesOlderThan30sSurviveAPowerLoss(t *testing.T) {
	site := rig.NewSite(t)
	a, disk := nodeOnDisk(t, site)
	b := site.Node("b")
	b.WriteAll(rig.Files{"fetched": v1, "rewritten": v1, "patched": v1, "gone": v1})
	rig.Converge(t, b, a)
	a.Link.Cut()
	a.WriteAll(rig.Files{"rewritten": v2, "d/new": v2})
	a.Remove("gone")
	a.KillVenus() // the next one must see to what this one has left unsynced
	open := []*os.File{a.Open("log", os.O_WRONLY|os.O_CREATE|os.O_APPEND), a.Open("patched", os.O_RDWR)}
	for _, file := range open {
		_, err := file.WriteString(v3)
		rig.Check(t, err)
	}
	failed := make(chan error, 1)
	time.AfterFunc(30*time.Second, func() { failed <- disk.Fail() })
	t.Parallel() // only now, so that other tests use that time
	rig.Check(t, <-failed)
	reboot(t, a, disk, open...)
	want := rig.Files{"fetched": v1, "rewritten": v2, "d/new": v2, "log": v3, "patched": v3}
	a.WantTree(want)
	rig.Converge(t, a, b)
	b.WantTree(want)
}

// What a node has sent, it remembers: its next write is no conflict with that.
func TestNodeIsNeverBehindWhatItHasSent(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a, disk := nodeOnDisk(t, site)
	b := site.Node("b")
	rig.Check(t, write(a.Path("state"), 0, v1, true))
	a.Sync()
	a.Write("state", v2)
	b.AwaitTree(rig.Files{"state": v2})
	rig.Check(t, disk.Fail())
	a.Link.Cut()
	reboot(t, a, disk)
	a.WantTree(rig.Files{"state": v2})
	a.Write("state", v3)
	rig.Converge(t, a, b)
	b.WantTree(rig.Files{"state": v3})
}

// loseAnswer has the power fail once Vice has committed what work does, which then ends.
func loseAnswer(t *testing.T, site *rig.Site, work func(a *rig.Node) error) (a, b *rig.Node, disk *rig.Disk) {
	t.Helper()
	disk = rig.NewDisk(t, filepath.Join(site.Dir, "a-cache"))
	trap := newTrap(t, disk.Dir, func(name string) bool { return strings.HasPrefix(name, "called Reintegrate") })
	a, b = site.Node("a"), site.Node("b")
	rig.Check(t, write(a.Path("f"), 0, v1, true))
	a.Sync()
	trap.arm(true)
	done := make(chan struct{})
	go func() {
		defer close(done)
		_ = work(a) // it may be waiting for that answer
	}()
	trap.await(t)
	rig.Check(t, disk.Fail())
	a.Crash()
	<-done
	a.Link.Cut()
	return a, b, disk
}

func TestPowerLossUndoesNoRewriteThatViceHas(t *testing.T) {
	t.Parallel()
	for name, next := range map[string]string{"as long": v2, "shorter": v2[:9000]} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b, disk := loseAnswer(t, rig.NewSite(t, "writeMode=WriteThrough"), func(a *rig.Node) error {
				return write(a.Path("f"), os.O_TRUNC, next, false)
			})
			reboot(t, a, disk)
			a.WantTree(rig.Files{"f": next})
			rig.Converge(t, a, b)
			b.WantTree(rig.Files{"f": next})
			wantNoConflicts(t, b)
		})
	}
}

// What is appended after the cut is not in the epoch, and so need not survive.
func TestPowerLossCutsNoAppendThatViceHas(t *testing.T) {
	t.Parallel()
	var log *os.File
	a, b, disk := loseAnswer(t, rig.NewSite(t), func(a *rig.Node) error {
		a.Link.Cut()
		defer a.Link.Restore()
		log = a.Open("f", os.O_WRONLY|os.O_APPEND)
		_, first := log.WriteString(v2)
		synced := log.Sync()
		_, second := log.WriteString(v3)
		return errors.Join(first, synced, second)
	})
	reboot(t, a, disk, log)
	rig.Converge(t, a, b)
	wantOneOf(t, b.Folder, map[string][]string{"f": {v1 + v2, v1 + v2 + v3}})
	a.WantTree(b.Tree())
	wantNoConflicts(t, b)
}

// The disk has a page of a later write, but not the time that would tell of it.
func TestTornCopyDoesNotPassForWhatWasSent(t *testing.T) {
	t.Parallel()
	a, b, disk := loseAnswer(t, rig.NewSite(t), func(a *rig.Node) error { return write(a.Path("g"), 0, v2, false) })
	rig.Check(t, syscall.Unmount(a.Dir, syscall.MNT_DETACH))
	disk.Restore()
	scribble(t, 4096, blobOf(t, a.Cache, v2))
	a.Mount()
	found := a.Tree()
	rig.Converge(t, a, b)
	b.WantTree(found)
}

func TestSQLiteKeepsItsCommitsThroughAPowerLoss(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "sqlite3")
	site := rig.NewSite(t)
	a, disk := nodeOnDisk(t, site)
	b := site.Node("b")
	a.Shell(`for mode in wal delete; do sqlite3 $mode "pragma journal_mode=$mode" "create table t (x)"; done`)
	a.Sync()
	a.Link.Cut()
	// Each program dies in a transaction that has spilled out of its memory.
	a.Shell(`for mode in wal delete; do
		sqlite3 $mode "pragma synchronous=extra" "pragma cache_size=1" "insert into t values ('committed')" "begin" "update t set x = 'torn'" \
			"insert into t select randomblob(4000) from generate_series(1, 200)" '.shell kill -9 $PPID' || true
	done`)
	flushAllButContents(t, disk)
	rig.Check(t, disk.Fail())
	reboot(t, a, disk)
	for _, n := range []*rig.Node{a, b} {
		got := n.Shell(`for mode in wal delete; do sqlite3 $mode "pragma integrity_check" "select * from t"; done`)
		if want := "ok\ncommitted\nok\ncommitted\n"; got != want {
			t.Errorf("node %s has %q, want %q", n.Name, got, want)
		}
		rig.Converge(t, a, b)
	}
	wantNoConflicts(t, b)
}

func TestFsyncReportsWhatAnEarlierSyncHasLost(t *testing.T) {
	t.Parallel()
	a := rig.NewSite(t).Node("a")
	a.Process.Stop()
	disk := rig.NewDisk(t, filepath.Join(a.Cache, "files")) // the store stays sound
	a.Mount()
	defer a.Process.Stop()
	file := a.Open("f", os.O_WRONLY|os.O_CREATE)
	defer file.Close()
	_, err := file.WriteString(v1)
	rig.Check(t, errors.Join(err, file.Sync()))
	held, err := os.Open(blobOf(t, a.Cache, v1))
	rig.Check(t, err)
	defer held.Close()
	disk.Thin(func() {
		_, err = file.WriteString(rig.Noise(4, 8<<20))
		rig.Check(t, err)
		if unix.SyncFileRange(int(held.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT) == nil {
			t.Error("the disk has taken the write")
		}
	})
	if file.Sync() == nil {
		t.Error("fsync succeeded")
	}
}

func TestDownloadThatResumesAfterAPowerLossKeepsNoStrayBytes(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a, disk := nodeOnDisk(t, site)
	b, image := site.Node("b"), strings.Repeat("\x00", 1<<20)+rig.Noise(1, 6<<20)
	b.Write("image", image)
	b.Sync()
	a.Sync()
	a.Stat("image")
	a.Link.SilenceAt(&a.Link.Down, a.Link.Down.Load()+5<<20)
	if _, err := os.ReadFile(a.Path("image")); err == nil {
		t.Fatal("the download has not been cut off")
	}
	// As a program would, had the download ended after the store's last sync.
	scribble(t, 100, blobs(t, disk.Dir)...)
	rig.Check(t, write(a.Path("last"), 0, "synced", true))
	disk.Shell("sync -f .")
	rig.Check(t, disk.Fail())
	reboot(t, a, disk)
	a.Link.Restore()
	a.Sync()
	if cost := a.Link.Cost(func() { wantOneOf(t, a.Folder, map[string][]string{"image": {image}}) }); cost > 5<<20 {
		t.Errorf("the rest of the download took %d bytes", cost)
	}
}
