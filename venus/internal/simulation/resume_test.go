package simulation

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/failpoint"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/mountstate"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// dieIn watches the failure points of the whole process, so no test that uses it is parallel.

// checkFew is rapid.Check for a property that has only a few dozen histories.
func checkFew(t *testing.T, property func(*rapid.T)) {
	checks := flag.Lookup("rapid.checks").Value
	defer func(usual string) { _ = checks.Set(usual) }(checks.String())
	_ = checks.Set("200") // it is a number
	rapid.Check(t, property)
}

// keptPair returns two nodes that have the file f. The first has a mount that outlives it.
func keptPair(t *rapid.T) (a, b *node, f volume.Node) {
	w := newWorld(t)
	state := w.newVolume("kept")
	a, b = w.newNode("a", state), w.newNode("b", state)
	check(t, a.write("f", w.versions.next()))
	a.sync()
	b.sync()
	attr, err := a.resolve("f")
	check(t, err)
	a.config.Resumed.Token, err = a.KeepMount()
	check(t, err)
	return a, b, attr.Node
}

// dieIn runs work up to one of its failure points, or to its end, and resumes the mount.
func (n *node) dieIn(work func() error) {
	t, death := n.world.t, errors.New("killed")
	left := rapid.IntRange(1, 12).Draw(t, "failure point")
	failpoint.Watch(func(string) {
		if left--; left == 0 {
			panic(death)
		}
	})
	func() {
		defer func() {
			failpoint.Watch(func(string) {})
			if cause := recover(); cause != nil && cause != any(death) {
				panic(cause)
			}
		}()
		check(t, work())
	}()
	n.Abort()
	if n.start(); !n.Mount.IsResumed() {
		t.Fatalf("the mount has not been resumed")
	}
}

func TestCallThatIsRepeatedAfterACrashTakesEffectOnce(t *testing.T) {
	const root = cache.RootNode
	checkFew(t, func(t *rapid.T) {
		a, _, f := keptPair(t)
		check(t, a.make("d", tree.Dir, tree.Traits{}))
		a.sync()
		once := mountstate.WithCall(ctx, mountstate.Call{ID: 2})
		failure := func(_ volume.Attr, err error) error { return err }
		calls := []struct {
			records int64
			make    func() error
		}{
			{1, func() error { return failure(a.Make(once, root, "new", tree.Dir, tree.Traits{})) }},
			{1, func() error { return failure(a.Link(once, f, root, "new")) }},
			{1, func() error { return a.Remove(once, root, "f", false) }},
			{1, func() error { return a.Rename(once, root, "f", root, "new", volume.NoReplace) }},
			{3, func() error { return a.Rename(once, root, "f", root, "d", volume.Exchange) }},
			{1, func() error { return a.SetXattr(once, f, "user.a", tree.Value{Present: true}, volume.Absent) }},
			{1, func() error {
				attr, _, err := a.Create(once, root, "new", tree.Traits{}, writeOnly)
				return errors.Join(err, failure(a.GetAttr(attr.Node)))
			}},
		}
		call := calls[rapid.IntRange(0, len(calls)-1).Draw(t, "call")]
		a.dieIn(call.make)
		if check(t, call.make()); a.Pending() != call.records {
			t.Fatalf("the log has %d records, want %d", a.Pending(), call.records)
		}
	})
}

func TestFileThatWasBeingClosedInACrashStaysCached(t *testing.T) {
	checkFew(t, func(t *rapid.T) {
		a, _, _ := keptPair(t)
		version := a.world.versions.next()
		h, err := a.create("f", version)
		check(t, err)
		h.finish()
		a.handles = nil
		check(t, a.Flush(ctx, h.node))
		a.dieIn(func() error { return a.Release(h.node, writeOnly) })
		a.sync()
		if a.online = false; a.versionOf("f") != version {
			t.Fatalf("the file has version %d, want %d", a.versionOf("f"), version)
		}
	})
}

func TestUnansweredOpenEmptiesNoFile(t *testing.T) {
	once(t, func(t *rapid.T) {
		a, _, f := keptPair(t)
		_, err := a.OpenFile(ctx, f, volume.Access{Write: true, Truncate: true})
		check(t, err)
		a.restart(true)
		if a.online = false; a.Pending() > 0 || a.versionOf("f") != a.world.versions.last {
			t.Fatalf("the log has %d records, and the file version %d", a.Pending(), a.versionOf("f"))
		}
	})
}

func TestKernelHearsAfterACrashWhatItHadNotBeenTold(t *testing.T) {
	checkFew(t, func(t *rapid.T) {
		a, b, _ := keptPair(t)
		check(t, b.write("new", a.world.versions.next()))
		b.sync()
		a.Attach(&kernel{})
		a.dieIn(a.refresh)
		next := &kernel{}
		a.Attach(next)
		if check(t, a.refresh()); !slices.Contains(next.Names, cache.Name{Dir: cache.RootNode, Name: "new"}) {
			t.Fatalf("the kernel is told only %+v", next.Invalidation)
		}

		check(t, a.Mount.Told(a.Mount.Untold()))
		a.dieIn(func() error { return nil })
		last := &kernel{}
		if a.Attach(last); len(last.Names) > 0 {
			t.Fatalf("the kernel is told again of %+v", last.Names)
		}
	})
}

// A lock brings a new version into an open file, and so does an addition to it.
func TestOpenFileIsOneVersionAfterACrash(t *testing.T) {
	checkFew(t, func(t *rapid.T) {
		a, b, f := keptPair(t)
		isLock := rapid.Bool().Draw(t, "lock")
		access := volume.Access{Read: true, Write: isLock && rapid.Bool().Draw(t, "write")}
		old, err := a.read(f)
		check(t, err)
		_, err = a.OpenFile(ctx, f, access)
		check(t, err)
		a.config.Resumed.Handles = []volume.Handle{{Node: f, Access: access}}

		// Every 26th version is of the same letter, and so only adds to the file.
		if a.world.versions.last += 26; isLock {
			a.world.versions.next()
		}
		fresh := bytesOf(a.world.versions.last)
		check(t, b.write("f", a.world.versions.last))
		b.sync()
		check(t, a.refresh())

		update := func() error {
			return a.Do(ctx, func(ctx context.Context, vice protocol.Service) error {
				if isLock {
					return a.Renew(ctx, vice, f)
				}
				return a.Fetcher.FetchOutdated(ctx, vice)
			})
		}
		holds := func(versions ...[]byte) error {
			data := make([]byte, 100)
			n, err := a.Read(ctx, f, data, 0)
			attr, statErr := a.GetAttr(f)
			if attr.Size != int64(n) || !slices.ContainsFunc(versions, func(v []byte) bool { return bytes.Equal(v, data[:n]) }) {
				return fmt.Errorf("the open file has the size %d, and holds %q", attr.Size, data[:n])
			}
			return errors.Join(err, statErr)
		}
		a.dieIn(update)
		check(t, holds(old, fresh))
		check(t, errors.Join(update(), holds(fresh), a.Release(f, access)))
		if a.Pending() > 0 {
			t.Fatalf("what came from Vice has been logged as a write")
		}
	})
}
