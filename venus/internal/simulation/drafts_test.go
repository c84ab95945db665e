package simulation

import (
	"context"
	"errors"
	"syscall"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/failpoint"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

func TestFileThatIsAlwaysBeingRewrittenIsSent(t *testing.T) {
	once(t, func(t *rapid.T) {
		a, b, _ := keptPair(t)
		for _, name := range []string{"f", "new"} {
			h, err := a.create(name, a.world.versions.next())
			for range 3 {
				check(t, err)
				h.close()
				closed := a.world.versions.last
				h, err = a.create(name, a.world.versions.next())
				check(t, errors.Join(a.round(), b.refresh()))
				if got := b.versionOf(name); got != closed {
					t.Fatalf("the other node has version %d of %s, want %d", got, name, closed)
				}
			}
			a.sync()
		}
		b.sync()
		b.picture()
	})
}

func TestRenameNeverTravelsWithTheVersionBeforeItsDraft(t *testing.T) {
	checkFew(t, func(t *rapid.T) {
		a, b, _ := keptPair(t)
		old := a.world.versions.last
		check(t, a.write("tmp", a.world.versions.next()))
		if tmp, err := a.resolve("tmp"); rapid.Bool().Draw(t, "a reader makes it rewrite in place") {
			_, openErr := a.OpenFile(ctx, tmp.Node, volume.Access{Read: true})
			check(t, errors.Join(err, openErr))
		}
		var h *handle
		begin := func() {
			var err error
			h, err = a.create("tmp", a.world.versions.next())
			check(t, err)
		}
		if rapid.Bool().Draw(t, "it begins before the round") {
			begin()
		}
		a.during = func() error {
			if h == nil {
				begin()
			}
			if len(a.handles) > 0 { // the kernel reports the close late
				h.finish()
				check(t, a.rename("tmp", "f"))
				h.close()
			}
			return nil
		}
		check(t, errors.Join(a.round(), b.refresh()))
		if got := b.versionOf("f"); got != old && got != a.world.versions.last {
			t.Fatalf("f has version %d, which only tmp has had", got)
		}
		a.sync()
	})
}

func TestRewriteThatWasLeftIsUndoneUnlessItWasClosed(t *testing.T) {
	checkFew(t, func(t *rapid.T) {
		a, b, _ := keptPair(t)
		a.config.Mounting.Boot = "first"
		a.restart(false)
		_, err := a.KeepMount()
		check(t, err)
		if rapid.Bool().Draw(t, "the old version is unsent") {
			check(t, a.write("f", a.world.versions.next()))
		}
		want := a.world.versions.last
		h, err := a.create("f", a.world.versions.next())
		check(t, err)
		if rapid.Bool().Draw(t, "reboot") {
			a.config.Mounting.Boot = "second"
		}
		if rapid.Bool().Draw(t, "closed, though not yet released") {
			h.finish()
			check(t, a.Flush(ctx, h.node))
			want = a.world.versions.last
		}
		check(t, a.Leave())
		a.handles = nil
		a.start()
		a.sync()
		if b.sync(); b.versionOf("f") != want {
			t.Fatalf("the file has version %d, want %d", b.versionOf("f"), want)
		}
	})
}

func TestFailedUpdateUnderALockIsNeitherGrantedNorLogged(t *testing.T) {
	checkFew(t, func(t *rapid.T) {
		a, b, f := keptPair(t)
		access := volume.Access{Read: true, Write: true}
		_, err := a.OpenFile(ctx, f, access)
		check(t, errors.Join(err, b.write("f", a.world.versions.next())))
		b.sync()
		check(t, a.refresh())
		lock := func() error {
			return a.Do(ctx, func(ctx context.Context, vice protocol.Service) error { return a.Renew(ctx, vice, f) })
		}
		// No file of this process may be as long as the new version, once that has been fetched.
		var usual syscall.Rlimit
		check(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &usual))
		fetched := false
		a.beforeFetch = func() error { fetched = true; return nil }
		failpoint.Watch(func(point string) {
			if fetched && point == "committed" {
				check(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: uint64(a.world.versions.last - 1), Max: usual.Max}))
			}
		})
		err = lock()
		failpoint.Watch(func(string) {})
		if check(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &usual)); !errors.Is(err, syscall.EFBIG) || !errors.Is(a.Fsync(ctx, f), syscall.EIO) {
			t.Fatalf("the lock gave %v, and fsync %v", err, a.Fsync(ctx, f))
		}
		if rapid.Bool().Draw(t, "restart") {
			a.config.Resumed.Handles = []volume.Handle{{Node: f, Access: access}}
			if rapid.Bool().Draw(t, "the spool has gone") {
				check(t, a.Tick(time.Now().Add(time.Hour)))
			}
			a.restart(true)
			a.complaints.Reset()
		}
		if rapid.Bool().Draw(t, "lock again") {
			data := make([]byte, 100)
			check(t, lock())
			if n, err := a.Read(ctx, f, data, 0); err != nil || string(data[:n]) != string(bytesOf(a.world.versions.last)) {
				t.Fatalf("under the lock the file holds %q (%v)", data[:n], err)
			}
		}
		if check(t, a.Release(f, access)); a.Pending() > 0 || a.versionOf("f") != a.world.versions.last {
			t.Fatalf("the log has %d records, and the file version %d", a.Pending(), a.versionOf("f"))
		}
	})
}
