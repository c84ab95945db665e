package scenario

import (
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/test/rig"
)

func flock(file *os.File, how int) error {
	for {
		if err := unix.Flock(int(file.Fd()), how); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// lockRange takes a lock that belongs to the open file, so that one process can play several.
func lockRange(file *os.File, kind int16, start, length int64) error {
	return unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: start, Len: length})
}

func TestNodeLocksStayOnTheNodeAndWorkOffline(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"f": "0"}, "locks=Node")
	rig.Check(t, flock(b.Open("f", os.O_RDONLY), unix.LOCK_EX))
	connected := a.Open("f", os.O_RDONLY)
	rig.Check(t, errors.Join(flock(connected, unix.LOCK_EX|unix.LOCK_NB), connected.Close()))
	a.Link.Cut()
	rig.Check(t, flock(a.Open("f", os.O_RDONLY), unix.LOCK_EX|unix.LOCK_NB))
	wantError(t, "a second lock on the node", flock(a.Open("f", os.O_RDONLY), unix.LOCK_EX|unix.LOCK_NB), syscall.EAGAIN)
}

func TestClusterLocksExcludeOtherNodes(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"f": "0"}, "locks=Cluster")
	first, neighbour, remote := a.Open("f", os.O_RDWR), a.Open("f", os.O_RDWR), b.Open("f", os.O_RDWR)
	rig.Check(t, errors.Join(flock(first, unix.LOCK_SH), flock(remote, unix.LOCK_SH), flock(remote, unix.LOCK_UN), flock(first, unix.LOCK_EX)))
	rig.Check(t, errors.Join(lockRange(first, unix.F_WRLCK, 0, 100), lockRange(first, unix.F_UNLCK, 40, 20)))
	for where, other := range map[string]*os.File{"this node": neighbour, "another": remote} {
		wantError(t, "flock from "+where, flock(other, unix.LOCK_SH|unix.LOCK_NB), syscall.EAGAIN)
		wantError(t, "a locked range from "+where, lockRange(other, unix.F_RDLCK, 59, 2), syscall.EAGAIN)
		rig.Check(t, errors.Join(lockRange(other, unix.F_WRLCK, 40, 20), lockRange(other, unix.F_UNLCK, 0, 0)))
		query := unix.Flock_t{Type: unix.F_RDLCK, Start: 50}
		rig.Check(t, unix.FcntlFlock(other.Fd(), unix.F_OFD_GETLK, &query))
		want(t, "the lock in the way from "+where, fmt.Sprint(query.Type, query.Start, query.Len), fmt.Sprint(unix.F_WRLCK, 60, 40))
	}
	want(t, "a waiter that is told to stop", b.Shell("timeout 0.5 flock f true || echo $?"), "124\n")

	rig.Check(t, first.Close())
	rig.Check(t, flock(remote, unix.LOCK_EX))
	rig.Eventually(t, func() error { return lockRange(remote, unix.F_WRLCK, 0, 0) })

	// A process's own locks go with any of its descriptors.
	rig.Check(t, lockRange(remote, unix.F_UNLCK, 0, 0))
	rig.Check(t, unix.FcntlFlock(neighbour.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}))
	wantError(t, "a range that a process holds", lockRange(remote, unix.F_RDLCK, 0, 1), syscall.EAGAIN)
	a.Read("f")
	rig.Check(t, lockRange(remote, unix.F_RDLCK, 0, 1))
}

func TestLocksCarryTheData(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		nodes := rig.NewSite(t, "locks=Cluster").Nodes(2, rig.Files{"f": "start", "d/other": "start"}, flags...)
		// Each node has the file open before the other changes it.
		files := []*os.File{nodes[0].Open("f", os.O_RDWR), nodes[1].Open("f", os.O_RDWR)}
		last := "start"
		for i, text := range []string{"one", "two", "a longer one", "2", "3"} {
			file, n := files[i%2], nodes[i%2]
			rig.Check(t, flock(file, unix.LOCK_EX))
			data, err := io.ReadAll(io.NewSectionReader(file, 0, 100))
			want(t, "the locked file", string(data), last)
			want(t, "another file", n.Read("d/other"), last)
			n.Save("d/other", text)
			_, writeErr := file.WriteAt([]byte(text), 0)
			rig.Check(t, errors.Join(err, writeErr, file.Truncate(int64(len(text))), flock(file, unix.LOCK_UN)))
			last = text
		}
		wantConflicts(t, nodes[0])
	})
}

func TestLockFileThatNodesMakeAtOnceIsOneLock(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, nil, "locks=Cluster")
	a.Disconnect()
	mine, theirs := a.Open("lock", os.O_WRONLY|os.O_CREATE), b.Open("lock", os.O_WRONLY|os.O_CREATE)
	rig.Check(t, flock(theirs, unix.LOCK_EX))
	wantError(t, "a lock offline", flock(mine, unix.LOCK_EX), syscall.ENOLCK)
	a.Reconnect()
	a.AwaitState(control.Connected)
	wantError(t, "the same lock afterwards", flock(mine, unix.LOCK_EX|unix.LOCK_NB), syscall.EAGAIN)
}

func TestLeaseOfAnAbsentHolderExpires(t *testing.T) {
	t.Parallel()
	nodes := rig.NewSite(t, "locks=Cluster").Nodes(3, rig.Files{"lock": "", "kept": "", "data": "0"})
	a, b, alive := nodes[0], nodes[1], nodes[2]
	rig.Check(t, flock(alive.Open("kept", os.O_RDONLY), unix.LOCK_EX))
	held := a.Open("lock", os.O_RDONLY)
	rig.Check(t, flock(held, unix.LOCK_EX))
	a.Link.Cut()
	b.Shell("flock lock sh -c 'printf B >data'")
	wantError(t, "an older lease that is being renewed", flock(b.Open("kept", os.O_RDONLY), unix.LOCK_EX|unix.LOCK_NB), syscall.EAGAIN)
	b.Sync()

	// The holder does not know, and writes after it has heard of the other's write.
	a.Link.Restore()
	a.AwaitState(control.Connected)
	a.Write("data", "A")
	rig.Check(t, flock(held, unix.LOCK_UN))
	rig.Converge(t, a, b)
	b.WantTree(rig.Files{"lock": "", "kept": "", "data": "B", "data.conflict-a-1": "A"})
	wantConflicts(t, b, protocol.BothWrote)
	rig.Check(t, flock(held, unix.LOCK_EX))
}

func TestLockGivenUpOfflineIsReleasedAfterItsWrites(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"lock": "", "data": "0"}, "locks=Cluster")
	held := a.Open("lock", os.O_RDONLY)
	rig.Check(t, flock(held, unix.LOCK_EX))
	a.Disconnect()
	large := rig.Noise(1, 4<<20)
	a.Write("data", large)
	rig.Check(t, flock(held, unix.LOCK_UN))
	a.Reconnect()
	want(t, "the next holder has the data", b.Shell("flock lock cat data") == large, true)
}

// Each takes longer than a lease lasts.
func TestLocksHoldWhileTheirDataTravels(t *testing.T) {
	t.Parallel()
	const rate = 2 * rig.Mbit
	large := rig.Noise(1, int(protocol.LeaseTime.Seconds()+5)*rate/8)
	a, b := rig.TwoNodes(t, rig.Files{"up": "0", "down": "0"}, "locks=Cluster")
	up, down := a.Open("up", os.O_RDWR), a.Open("down", os.O_RDWR)
	rig.Check(t, flock(up, unix.LOCK_EX))
	b.Write("down", large)
	b.Sync()
	a.Link.Shape(0, rate)
	before := a.Link.Down.Load()
	var travelling errgroup.Group
	travelling.Go(func() error { return flock(down, unix.LOCK_EX) })
	rig.AwaitBytes(t, &a.Link.Down, before+64<<10) // so the lock has been granted
	rival, second := b.Open("down", os.O_RDONLY), make(chan error, 1)
	go func() { second <- flock(rival, unix.LOCK_EX) }()
	overwrite(t, up, rig.Noise(2, len(large)), 0)
	travelling.Go(func() error { return flock(up, unix.LOCK_UN) })
	want(t, "the length that the next holder sees", b.Shell("flock up stat -c %s up"), fmt.Sprintln(len(large)))
	rig.Check(t, travelling.Wait())
	want(t, "the second locks that were granted meanwhile", len(second), 0)
	rig.Check(t, errors.Join(flock(down, unix.LOCK_UN), <-second))
}

func TestNewFileCanBeLockedWhileALargeOneGoesAfterAnOutage(t *testing.T) {
	t.Parallel()
	for _, ordering := range []string{"Ordered", "Independent"} {
		t.Run(ordering, func(t *testing.T) { lockNewFileBehindALargeOne(t, ordering) })
	}
}

func lockNewFileBehindALargeOne(t *testing.T, ordering string) {
	t.Parallel()
	// In order, the lock has to wait for all of the large file.
	size := map[string]int{"Ordered": 2 << 20, "Independent": 16 << 20}[ordering]
	a := rig.NewSite(t, "locks=Cluster", "ordering="+ordering).Node("a", "--disconnect-after", "3s")
	a.Link.Cut()
	a.AwaitState(control.Disconnected)
	a.Write("large", rig.Noise(1, size))
	a.Link.Shape(0, 2*rig.Mbit)
	before := a.Link.Up.Load()
	a.Link.Restore()
	rig.AwaitBytes(t, &a.Link.Up, before+1<<20) // which takes longer than that patience
	rig.Check(t, flock(a.Open("new", os.O_RDWR|os.O_CREATE), unix.LOCK_EX))
	a.Link.Shape(0, 0)
}

func TestSQLiteIsSharedUnderClusterLocks(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "sqlite3")
	a, b := rig.TwoNodes(t, nil, "locks=Cluster")
	a.Shell(`sqlite3 db "create table t (x)"`)
	rig.Converge(t, a, b)
	rig.Folder{T: t, Dir: a.Dir + "/.."}.Shell(`for n in a b; do
		(for i in 1 2 3 4 5; do sqlite3 $n/db ".timeout 60000" "insert into t values (1)"; done) & pids="$pids $!"
	done; for pid in $pids; do wait $pid; done`)
	want(t, "the check and the rows", b.Shell(`sqlite3 db "pragma integrity_check" "select count(*) from t"`), "ok\n10\n")
	wantConflicts(t, a)
}
