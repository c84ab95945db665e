package upload_test

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
	"github.com/kubecoda/kubecoda/venus/internal/upload"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

var independent = protocol.Settings{Ordering: protocol.Independent}

func TestBulkFileArrivesUnderItsLastName(t *testing.T) {
	n := newNode(t, independent)
	n.save("large", noise(large))
	n.save("small", "small")
	n.drain(func(files map[string]string) {
		for name := range files {
			if name != "large" && name != "small" || files["small"] == "" {
				t.Errorf("Vice has %q, among %d files", name, len(files))
			}
		}
	})
	if n.Pending() > 0 {
		t.Error("the log has not drained")
	}
}

// A database that never syncs has its files logged one after the other, with marks in between.
func TestNoEpochEndsBetweenTheFilesOfADatabase(t *testing.T) {
	const header = "SQLite format 3\x00"
	n := newNode(t, protocol.Settings{})
	access := volume.Access{Read: true, Write: true, NoFollow: true}
	files := []volume.Node{n.open("db", access), n.open("db-wal", access)}
	for range 2 {
		version := header + noise(large-len(header))
		for _, file := range files {
			n.check(n.WriteAt(t.Context(), file, []byte(version), 0))
		}
		n.drain(func(files map[string]string) {
			if files["db"] != version || files["db-wal"] != version {
				t.Error("Vice has only one file of the database")
			}
		})
	}
	if len(n.filesAtVice()) != len(files) {
		t.Error("the database has not arrived")
	}
}

func TestStepOfManyBulkFilesIsOneEpoch(t *testing.T) {
	const files = 200
	n := newNode(t, independent)
	contents := noise(65 << 10)
	n.beginStep()
	for i := range files {
		n.write(fmt.Sprint(i), contents)
	}
	n.endStep()
	var epochs []*upload.Epoch
	allocations := testing.AllocsPerRun(1, func() {
		n.check(n.Outbox.Abandon())
		epochs = n.cut()
	})
	// Allocations stand for the time that the lock is held, whatever the machine's load.
	if perFile := allocations / files; perFile > 3000 {
		t.Errorf("the cut took %.0f allocations for each file", perFile)
	}
	if n.commit(epochs[0]); n.Pending() > 0 {
		t.Errorf("the first epoch has left %d records", n.Pending())
	}
}

func TestChangesBeforeAStepGoWhileItHasLoggedNothing(t *testing.T) {
	n := newNode(t, protocol.Settings{})
	n.write("before", "1")
	n.beginStep()
	n.write("scratch", "2")
	n.remove("scratch")
	if n.drain(nil); n.Pending() > 0 {
		t.Error("a change from before the step waits for it")
	}
}

func TestRemovalStaysInItsStepWhenItCancelsARename(t *testing.T) {
	n := newNode(t, independent)
	n.write("index", "old")
	n.drain(nil)
	n.save("index", "new")
	n.beginStep()
	n.remove("index")
	n.write("large", noise(large))
	n.endStep()
	n.drain(func(files map[string]string) {
		if len(files) != 1 {
			t.Errorf("Vice has %d files, and so a part of the step", len(files))
		}
	})
}

// A writer that waits for room urges every volume each time that it wakes.
func TestIdleVolumeWakesNoWriter(t *testing.T) {
	n := newNode(t, protocol.Settings{})
	changed := n.space.Changed.Next()
	n.cut()
	select {
	case <-changed:
		t.Error("a cut of an empty log has woken those that wait for room")
	default:
	}
}

func TestYoungChangesWaitAndAbandonedOnesDoNot(t *testing.T) {
	n := newNode(t, protocol.Settings{})
	start := time.Now()
	n.write("old", "1")
	n.Outbox.SetLinkRate(start, slowRate, time.Hour)
	n.write("young", "2")
	if len(n.cut()) > 0 {
		t.Fatal("changes go before they have aged")
	}
	n.Outbox.SetLinkRate(start.Add(time.Hour), slowRate, time.Hour)
	if len(n.cut()) != 1 || len(n.cut()) != 0 {
		t.Fatal("want one epoch, of the old change")
	}
	n.check(n.Outbox.Abandon())
	n.drain(nil)
	if files := n.filesAtVice(); len(files) != 1 || files["old"] == "" {
		t.Errorf("Vice has %q", files)
	}
}

func TestStatusSaysWhyARemovalIsRefused(t *testing.T) {
	n := newNode(t, protocol.Settings{})
	n.write("file", "1")
	n.drain(nil)
	n.remove("file")
	e := n.cut()[0]
	n.check(n.Outbox.Upload(t.Context(), n.vice, e))
	if _, err := n.Outbox.Commit(t.Context(), refusing{n.vice}, e); !errors.Is(err, upload.ErrCutAgain) {
		t.Fatalf("the commit gave %v", err)
	}
	report, err := n.Outbox.Report(true)
	n.check(err)
	if !strings.Contains(report.Epoch.WaitsFor, refusal) {
		t.Errorf("the log is said to wait for %s", report.Epoch.WaitsFor)
	}
}

func TestStepRefusesUpdatesPastItsLimit(t *testing.T) {
	n := newNode(t, protocol.Settings{})
	n.write("before", "not counted")
	n.beginStep()
	n.write("cancelled", "not counted")
	n.remove("cancelled")
	makeFIFO := func(name string) error {
		_, err := n.Make(t.Context(), top, name, tree.FIFO, tree.Traits{Mode: 0o644})
		return err
	}
	n.check(n.Amend(func(c *cache.Cache) error {
		for mint := tree.NewMint(); c.Log.Extent().StepCount < changelog.MaxStep-1; {
			c.Log.Append(tree.Record{ID: mint.Next(), Op: tree.OpSet, Object: mint.Next(), Attribute: tree.Mode})
		}
		return nil
	}))
	n.check(makeFIFO("last"))
	if err := makeFIFO("one more"); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("an update past the limit gives %v", err)
	}
	if got, want := n.Pending(), int64(changelog.MaxStep+2); got != want {
		t.Errorf("the log has %d records, want %d", got, want)
	}
	n.endStep()
	n.check(makeFIFO("one more"))
}

func TestHeldFileGoesOnceAStepHasMadeRoom(t *testing.T) {
	n := newNode(t, protocol.Settings{Capacity: 10})
	n.write("old", "12345678")
	n.drain(nil)
	n.write("new", "12345678")
	n.beginStep()
	n.remove("old")
	for range 3 { // Vice has no room for what precedes the step
		for _, e := range n.cut() {
			n.check(n.Outbox.Upload(t.Context(), n.vice, e))
			if _, err := n.Outbox.Commit(t.Context(), n.vice, e); !errors.Is(err, upload.ErrCutAgain) {
				t.Fatalf("a commit beyond the capacity gives %v", err)
			}
		}
	}
	n.endStep()
	n.drain(nil)
	if files := n.filesAtVice(); len(files) != 1 || files["new"] == "" {
		t.Errorf("Vice has %q", files)
	}
}
