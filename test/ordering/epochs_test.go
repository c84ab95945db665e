package ordering

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/test/rig"
)

// The second version of the index cancels the first. So no position between the two is a state
// that the node can still send, and all the records there have to land in one commit.
func TestBacklogThatOneRewriteTiesTogetherLandsWhole(t *testing.T) {
	t.Parallel()
	const each = 1000
	directories := rig.Sized(10, 20) // more records than one call takes
	// Each link has 16 random bytes as its name, which the wire must carry.
	leastBytes := int64(directories * each * 16)
	site := rig.NewSite(t)
	a := site.Nodes(1, rig.Files{"index": "old"}, rig.Patient...)[0]
	a.Disconnect()
	a.Write("index", "begun")
	for d := range directories {
		a.Mkdir(fmt.Sprint(d))
		for i := range each {
			rig.Check(t, os.Symlink("target", a.Path(fmt.Sprintf("%d/%x", d, rig.Noise(uint64(d*each+i), 16)))))
		}
	}
	a.Write("index", "finished")

	a.Link.Shape(slowRoundTrip, slowRate)
	a.Reconnect()
	a.Link.SilenceAfter(leastBytes)
	b := loseWhenSilent(site, a)
	describe := func() string {
		return strings.Join(strings.Fields(b.Shell("find . -type l | wc -l; cat index")), " ")
	}
	whole := fmt.Sprint(directories*each, " finished")
	if got := describe(); got != "0 old" && got != whole {
		t.Fatalf("when the node is lost, the number of links and the index are %q", got)
	}

	a.Link.Shape(0, 0)
	a.Reconnect()
	rig.Eventually(t, func() error {
		_, err := os.Stat(b.Path("0"))
		return err
	})
	rig.Check(t, has(b, "index", "finished"))
	if got := describe(); got != whole {
		t.Errorf("the number of links and the index are %q, want %q", got, whole)
	}
}

func TestLongBacklogLandsInPiecesAndInOrder(t *testing.T) {
	t.Parallel()
	const size = 2 * kib
	files := rig.Sized(4000, 20_000)
	name := func(i int) string { return fmt.Sprintf("%02d/%05d", i/500, i) }
	site := rig.NewSite(t)
	a := slowNode(site, nil)
	a.Disconnect()
	for i := range files {
		a.Write(name(i), rig.Noise(uint64(i), size))
	}
	a.Reconnect()
	a.Link.SilenceAfter(int64(files) * size * 9 / 10)

	b := loseWhenSilent(site, a)
	landed := strings.Fields(b.Shell(`find . -type f -size +0 -printf '%P\n' | LC_ALL=C sort`))
	t.Logf("%d of %d files have landed", len(landed), files)
	if len(landed) < files/4 {
		t.Fatal("that is too few, with nine tenths of the bytes sent")
	}
	for i, got := range landed {
		if got != name(i) {
			t.Fatalf("%s has landed without %s", got, name(i))
		}
	}
	last := len(landed) - 1
	rig.Check(t, has(b, name(last), rig.Noise(uint64(last), size)))
}

// epoch is spelled out here because scripts depend on these names.
type epoch struct {
	Records  int64     `json:"records"`
	Bytes    int64     `json:"bytes"`
	Since    time.Time `json:"since"`
	WaitsFor string    `json:"waitsFor"`
}

// epochOf returns the epoch that a node is sending, or nil.
func epochOf(n *rig.Node) *epoch {
	n.T.Helper()
	var status struct {
		Epoch *epoch `json:"epoch"`
	}
	rig.Check(n.T, json.Unmarshal([]byte(rig.Coda(n.T, "status", n.Dir, "-o", "json")), &status))
	return status.Epoch
}

func TestStatusShowsTheEpochThatIsBeingSent(t *testing.T) {
	t.Parallel()
	a := slowNode(rig.NewSite(t), nil)
	began := time.Now()
	a.Link.SilenceAfter(partway) // so that the epoch lasts, however busy the machine is
	a.Write("large", rig.Noise(1, largeSize))
	rig.AwaitBytes(t, &a.Link.Up, partway/2)

	sending := epochOf(a)
	if sending == nil {
		t.Fatal("the status has no epoch")
	}
	isTimely := sending.Since.After(began.Add(-time.Second)) && sending.Since.Before(time.Now())
	if sending.Records < 1 || sending.Bytes < largeSize-2*partway || sending.Bytes > largeSize || !isTimely || sending.WaitsFor == "" {
		t.Errorf("the epoch of a file of %d bytes, written at %v, is %+v", largeSize, began, *sending)
	}

	a.Link.Shape(0, 0)
	a.Link.Restore()
	a.Sync()
	if left := epochOf(a); left != nil {
		t.Errorf("with nothing to send, the status has the epoch %+v", *left)
	}
}
