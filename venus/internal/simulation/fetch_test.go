package simulation

import (
	"runtime"
	"sync"
	"testing"

	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/space"
)

// versionOf opens a file, and returns the version that a program gets.
func (n *node) versionOf(name string) int64 {
	attr, err := n.resolve(name)
	check(n.world.t, err)
	data, err := n.read(attr.Node)
	check(n.world.t, err)
	return int64(len(data))
}

// hoard fetches a file in the background's way, for as long as the link lasts.
func (n *node) hoard(name string) {
	attr, err := n.resolve(name)
	check(n.world.t, err)
	id, err := n.Identify(ctx, attr.Node)
	check(n.world.t, err)
	room := n.config.Space.EmptyGrant(space.Claim{})
	defer room.Release()
	_, _ = n.Fetcher.FetchAhead(ctx, []tree.ID{id}, room)
}

func TestDatabaseStaysASetWhereverItsFetchIsCutOff(t *testing.T) {
	checkFew(t, func(t *rapid.T) {
		w, first, second := twoNodes(t)
		companion := rapid.SampledFrom([]string{"db-wal", "db-journal"}).Draw(t, "companion")
		first.run("write db; write " + companion)
		converge(t, first, second)
		first.run("write db; write " + companion)
		first.sync()
		second.sync()

		calls := rapid.IntRange(0, 2).Draw(t, "calls that get through")
		isWhole := calls == 2
		second.beforeFetch = func() error {
			if calls--; calls < 0 {
				return errLinkDown
			}
			return nil
		}
		if name := rapid.SampledFrom([]string{"db", companion}).Draw(t, "file"); rapid.Bool().Draw(t, "is hoarded") {
			second.hoard(name)
		} else {
			second.versionOf(name)
		}
		second.online = false
		main, other := second.versionOf("db"), second.versionOf(companion)
		if other != main+1 || isWhole != (other == w.versions.last) {
			t.Fatalf("the main file has version %d and %s has %d, of %d", main, companion, other, w.versions.last)
		}
	})
}

func (n *node) fetchedBytes() int64 {
	status, err := n.Status()
	check(n.world.t, err)
	return status.FetchedBytes
}

func TestFileThatChangesWhileItIsFetchedOpensAtItsNewVersion(t *testing.T) {
	once(t, func(t *rapid.T) {
		w, first, second := twoNodes(t)
		update := func() error {
			second.beforeFetch = nil
			first.run("write f")
			first.sync()
			second.sync()
			return nil
		}
		check(t, update())
		second.beforeFetch = update
		if got := second.versionOf("f"); got != w.versions.last {
			t.Fatalf("a program has got version %d of %d", got, w.versions.last)
		}
	})
}

// The hoard's download of an older version ends while a program waits for a newer one.
func TestEarlyDownloadDoesNotHoldAFileBack(t *testing.T) {
	checkFew(t, func(t *rapid.T) {
		w, first, second := twoNodes(t)
		changesAgain := rapid.Bool().Draw(t, "changes again")
		update := func() {
			first.run("write f")
			first.sync()
			second.sync()
		}
		update()
		converge(t, first, second)
		update()
		asked, answer := make(chan struct{}), make(chan struct{})
		second.beforeFetch = func() error {
			second.beforeFetch = nil
			close(asked)
			<-answer
			return nil
		}
		var hoarding sync.WaitGroup
		defer hoarding.Wait()
		hoarding.Go(func() { second.hoard("f") })
		<-asked
		update()
		want := w.versions.last
		second.beforeFetch = func() error {
			before := second.fetchedBytes()
			for close(answer); second.fetchedBytes() == before; {
				runtime.Gosched()
			}
			if changesAgain {
				update()
			}
			second.beforeFetch = func() error { return errLinkDown }
			return nil
		}
		if got := second.versionOf("f"); got != want {
			t.Fatalf("a program has got version %d, although the node knew of %d", got, want)
		}
	})
}

// SQLite opens the log for writing even if it only reads.
func TestDatabaseStaysASetWhileItsLogIsOpenForWriting(t *testing.T) {
	once(t, func(t *rapid.T) {
		w, first, second := twoNodes(t)
		first.run("write db; write db-wal")
		converge(t, first, second)
		log, err := second.resolve("db-wal")
		check(t, err)
		_, err = second.OpenFile(ctx, log.Node, writeOnly)
		check(t, err)
		first.run("write db; write db-wal")
		first.sync()
		second.sync()
		if main, log := second.versionOf("db"), second.versionOf("db-wal"); log != main+1 {
			t.Fatalf("the main file has version %d and the log has %d", main, log)
		}
		check(t, second.Release(log.Node, writeOnly))
		if log := second.versionOf("db-wal"); log != w.versions.last {
			t.Fatalf("once closed, the log has version %d of %d", log, w.versions.last)
		}
	})
}

func TestLateDownloadDoesNotTakeAFileBack(t *testing.T) {
	once(t, func(t *rapid.T) {
		w, first, second := twoNodes(t)
		update := func() {
			first.run("write f")
			first.sync()
			second.sync()
		}
		update()
		var seen int64
		second.beforeFetch = func() error { // the hoard's, which a program overtakes
			second.beforeFetch = nil
			update()
			seen = second.versionOf("f")
			update()
			second.beforeFetch = func() error { return errLinkDown }
			return nil
		}
		second.hoard("f")
		second.online = false
		if got := second.versionOf("f"); got != seen || seen != w.versions.last-1 {
			t.Fatalf("a program has got version %d and then %d, of %d", seen, got, w.versions.last)
		}
	})
}
