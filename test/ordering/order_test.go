package ordering

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/test/rig"
)

const (
	// largeSize is large for any link.
	largeSize = 9 * mib
	// partway is how much of a large file is sent before the node is lost. That takes the
	// slow link 1.7 s, in which a change that could overtake the file would do so.
	partway = 2 * mib
)

func TestManifestNamesAWholeFile(t *testing.T) {
	t.Parallel()
	data := rig.Files{"data.1": rig.Noise(1, mib), "data.2": rig.Noise(2, rig.Sized(largeSize, 12*mib))}
	site := rig.NewSite(t)
	a := slowNode(site, rig.Files{"data.1": data["data.1"], "manifest": "data.1"})
	a.Link.SilenceAfter(partway)
	rig.Check(t, writeSynced(a.Path("data.2"), data["data.2"]))
	a.Save("manifest", "data.2")
	a.Remove("data.1")

	b := loseWhenSilent(site, a)
	named := b.Read("manifest")
	rig.Check(t, has(b, named, data[named]))

	a.Link.Shape(0, 0)
	rig.Converge(t, a, b)
	b.WantTree(rig.Files{"data.2": data["data.2"], "manifest": "data.2"})
}

func TestMarkerDoesNotOvertakeALargeCopy(t *testing.T) {
	t.Parallel()
	source := rig.Folder{T: t, Dir: t.TempDir()}
	source.Write("data", rig.Noise(1, largeSize))
	site := rig.NewSite(t)
	a := slowNode(site, nil)
	a.Link.SilenceAfter(partway)
	a.Shell(`cp "$1" x; touch done`, source.Path("data"))
	loseWhenSilent(site, a).WantTree(rig.Files{})
}

// The kernel tells Venus of the copy's last close in the background, perhaps after the marker is made.
func TestMarkerDoesNotOvertakeTheCloseOfACopy(t *testing.T) {
	t.Parallel()
	rounds, data := rig.Sized(200, 3000), rig.Noise(1, 64*kib)
	a, b := rig.TwoNodes(t, rig.Files{"data": data, "copies/": "", "done/": ""})
	copier := a.Background(`for i in $(seq "$1"); do cp data copies/$i; touch done/$i; done`, strconv.Itoa(rounds))
	for round := 1; round <= rounds; round++ {
		name := strconv.Itoa(round)
		rig.Eventually(t, func() error { return has(b, "done/"+name, "") })
		rig.Check(t, has(b, "copies/"+name, data))
	}
	rig.Check(t, copier.Wait())
}

// largeThenSmall writes two unrelated files, and returns what Vice has when the first is partly sent.
func largeThenSmall(t *testing.T, settings ...string) *rig.Node {
	site := rig.NewSite(t, settings...)
	a := slowNode(site, nil)
	a.Link.SilenceAfter(2 * partway)
	rig.Check(t, writeSynced(a.Path("large"), rig.Noise(1, largeSize)))
	rig.AwaitBytes(t, &a.Link.Up, a.Link.Up.Load()+256*kib)
	rig.Check(t, writeSynced(a.Path("small"), "small"))
	return loseWhenSilent(site, a)
}

func TestSmallFileWaitsBehindALargeOneByDefault(t *testing.T) {
	t.Parallel()
	rig.Check(t, has(largeThenSmall(t), "small", absent))
}

func TestSmallFileOvertakesALargeOneIfIndependent(t *testing.T) {
	t.Parallel()
	rig.Check(t, has(largeThenSmall(t, "ordering=Independent"), "small", "small"))
}

func TestWriteAheadLogIsNeverBehindItsData(t *testing.T) {
	t.Parallel()
	const recordSize = 16
	record := func(step int) string { return fmt.Sprintf("%*d", recordSize, step) }
	site := rig.NewSite(t)
	a := site.Node("a", rig.Patient...)
	preallocated := a.Open("log", os.O_RDWR|os.O_CREATE)
	rig.Check(t, errors.Join(unix.Fallocate(int(preallocated.Fd()), 0, 0, rig.Sized[int64](16*mib, 64*mib)), preallocated.Close()))
	a.Write("data", record(0))
	slowDown(a)

	log, data := a.Open("log", os.O_RDWR), a.Open("data", os.O_RDWR)
	repeat(t, 5*time.Millisecond, func(step int) error {
		return errors.Join(overwriteSynced(log, record(step), (step-1)*recordSize), overwriteSynced(data, record(step), 0))
	})
	stepOf := func(n *rig.Node) int {
		step, err := strconv.Atoi(strings.TrimSpace(n.Read("data")))
		rig.Check(t, err)
		return step
	}
	watcher, enough := site.Node("watcher"), rig.Sized(200, 2000)
	rig.Eventually(t, func() error {
		if step := stepOf(watcher); step < enough {
			return fmt.Errorf("only %d steps have arrived", step)
		}
		return nil
	})

	b := lose(site, a)
	inData, inLog := stepOf(b), len(strings.TrimRight(b.Read("log"), "\x00"))/recordSize
	if inLog != inData && inLog != inData+1 {
		t.Errorf("the data is at step %d, and the log at step %d", inData, inLog)
	}
}

// The publisher works as the one of config/samples/shops does.
func TestLinkArrivesAfterTheModelThatItNames(t *testing.T) {
	t.Parallel()
	old, next := rig.Noise(1, mib), rig.Noise(2, rig.Sized(10, 26)*mib)
	site := rig.NewSite(t)
	a, b := site.Node("a", "--upload-limit", "1M"), site.Node("b")
	a.WriteAll(rig.Files{"v1/model": old, "current": "-> v1"})
	a.Sync()
	rig.Coda(t, "hoard", "add", b.Path("current"))
	rig.Coda(t, "hoard", "walk", b.Dir)

	a.Mkdir("v2")
	model := a.Open("v2/model", os.O_WRONLY|os.O_CREATE)
	for offset := 0; offset < len(next); offset += mib {
		_, err := model.WriteString(next[offset : offset+mib])
		rig.Check(t, err)
		// Vice gets a part of the model: because its writing takes 30 s, or sooner because of an fsync.
		if *rig.Full {
			rig.Throughout(t, 1150*time.Millisecond, func() error { return has(b, "current/model", old) })
		} else if offset == 0 {
			rig.Check(t, model.Sync())
			rig.Eventually(t, func() error { return has(b, "v2/model", next[:mib]) })
		}
	}
	rig.Check(t, model.Close())
	a.Shell("ln -sfn v2 next; mv -T next current")

	rig.Eventually(t, func() error {
		rig.Coda(t, "hoard", "walk", b.Dir)
		switch got := b.Read("current/model"); got {
		case next:
			return nil
		case old:
			return errors.New("b still has the old model")
		default:
			t.Fatalf("b reads %d bytes of a model of %d", len(got), len(next))
			return nil
		}
	})
}
