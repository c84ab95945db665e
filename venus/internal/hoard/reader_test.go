package hoard

import (
	"context"
	"errors"
	"testing"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// These tests are of what a switch builds on, and holds for a node that hoards nothing too.

func (n *node) versionOf(name string) content.Ref {
	e := n.entries()[name]
	return e.View().Content
}

func TestPagesOfChangesAreShownTogether(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 1<<20)
	writer.writeAll(version{"a": "1", "b": "1"})
	n.sync()
	old := n.versionOf("a")
	writer.writeAll(version{"a": "2", "b": "2"})
	writer.writeAll(version{"b": "3"}) // so the first page has a alone
	l := linkUp(n)
	l.pageSize = 1
	l.failAfter(1)
	if err := n.refresh(); !errors.Is(err, protocol.ErrUnavailable) || n.versionOf("a") != old {
		t.Fatalf("a refresh that gives %v has shown half a commit", err)
	}
	n.crash()
	l.failAfter(1) // enough only if the first page has been kept
	check(t, n.refresh())
	wantSameTree(t, writer, n)
}

func TestListingIsOfTheSameTimeAsTheRestOfTheCache(t *testing.T) {
	t.Parallel()
	for _, isOvertaken := range []bool{false, true} {
		for calls := range 3 {
			writer, n := newNodes(t, 1<<20)
			writer.writeAll(version{"a": "1", "d/b": "1"})
			n.sync()
			dir := n.entries()["d"]
			l := linkUp(n)
			l.failAfter(calls)
			if isOvertaken {
				l.after = func() {
					l.after = nil
					writer.writeAll(version{"a": "2", "d/b": "2"})
					n.sync()
				}
			} else {
				writer.writeAll(version{"a": "2", "d/b": "2"})
			}
			err := n.Follower.Survey(ctx, []tree.ID{dir.ID()}, 0)
			_, isListed := n.entries()["d/b"]
			if isListed != (err == nil) || calls == 2 && !isListed || isListed && n.versionOf("a") != n.versionOf("d/b") {
				t.Errorf("with %d calls, and overtaken: %t, the files differ; listing gives %v", calls, isOvertaken, err)
			}
		}
	}
}

func TestStaleCopyServesOnlyWhileViceIsOutOfReach(t *testing.T) {
	t.Parallel()
	writer, n := newNodes(t, 1<<20)
	writer.writeAll(version{"f": "1"})
	n.sync()
	check(t, n.open("f"))
	writer.writeAll(version{"f": "2"})
	n.sync()
	file := n.entries()["f"]
	badDisk := errors.New("a bad disk")
	for failure, want := range map[error]error{badDisk: badDisk, protocol.ErrUnavailable: nil} {
		n.getting = func(context.Context, []content.Ref) error { return failure }
		if err := n.Fetcher.FetchOrGiveUp(ctx, file.ID()); !errors.Is(err, want) {
			t.Errorf("a fetch that fails with %q gives %v, want %v", failure, err, want)
		}
	}
}
