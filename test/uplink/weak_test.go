package uplink

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/pki/pkitest"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/test/rig"
	"github.com/kubecoda/kubecoda/venus"
	"github.com/kubecoda/kubecoda/vice"
)

// One chunk takes longer than the silence after which Vice is given up. The quick
// run has the same link three times as fast.
func TestSlowLinkIsNotTakenForDead(t *testing.T) {
	t.Parallel()
	atBest(t, convergeOverASlowLink)
}

func convergeOverASlowLink(t *testing.T) error {
	speed := rig.Sized[int64](3, 1)
	site, patience := rig.NewSite(t), (9 * time.Second / time.Duration(speed)).String()
	near := site.Node("near")
	far := site.ShapedNode("far", 1500*time.Millisecond/time.Duration(speed), 64*rig.Kbit*speed, "--disconnect-after", patience)
	files := rig.Files{"up": rig.Noise(1, 100*kib), "d/small": "text", "down": rig.Noise(2, rig.Sized(20*kib, 300*kib))}
	near.Write("down", files["down"])
	near.Sync()
	far.Write("up", files["up"])
	far.Write("d/small", files["d/small"])
	rig.Converge(t, far, near)
	far.WantTree(files)
	status := far.Status()
	if rate := 8000 * speed; status.State != control.Weak || status.UploadRate < rate/2 || status.UploadRate > 2*rate {
		return fmt.Errorf("at %d bytes a second the node is %s and estimates %d", rate, status.State, status.UploadRate)
	}
	if strings.Contains(far.Process.Output(), "lost a Vice server") {
		return errors.New("the node has given Vice up")
	}
	return atMost(t, "100 KiB up", far.Link.Up.Load(), 120*kib)
}

func TestNodeReconnectsThoughDiallingOutlastsItsPatience(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	near, far := site.Node("near"), site.Node("far", append([]string{"--ageing", "0s"}, rig.Patient...)...)
	far.Link.Cut()
	far.Write("f", "")
	far.Link.Shape(rpc.DialTimeout*2/5, 0)
	far.Link.Restore()
	near.AwaitTree(rig.Files{"f": ""})
	far.Link.Shape(0, 0)
}

func TestChangesAgeOnAWeakLink(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a, b := site.Node("a", "--upload-limit", "100Ki", "--ageing", "1h"), site.Node("b")
	a.AwaitState(control.Weak)
	last := ""
	cost := a.Link.Cost(func() {
		for i := range 10 {
			last = rig.Noise(uint64(i), 20*kib)
			a.Save("document", last)
			a.Write("scratch", rig.Noise(uint64(100+i), 20*kib))
			a.Status() // gives a node that does not wait the time to send
		}
		a.Remove("scratch")
		a.Sync()
	})
	wantAtMost(t, "ten versions of 20 KiB, and scratch files", cost, 26*kib)
	b.Sync()
	b.WantTree(rig.Files{"document": last})
}

// However often a file is rewritten, it goes once its oldest change has aged.
func TestAgedChangesGoByThemselves(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a, b := site.Node("a", "--upload-limit", "100Ki", "--ageing", "1s"), site.Node("b")
	a.Write("busy", "first")
	b.AwaitTree(rig.Files{"busy": "first"})
	rig.Eventually(t, func() error {
		a.Save("busy", "later")
		return b.HasTree(rig.Files{"busy": "later"})
	})
}

func TestLargeUploadsHoldNoIndependentFileBack(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t, "ordering=Independent")
	a, b := site.ShapedNode("a", 20*time.Millisecond, 500*rig.Kbit, "--ageing", "0s"), site.Node("b")
	arrives := func(name string) {
		rig.Eventually(t, func() error {
			_, err := os.Stat(b.Path(name))
			return err
		})
	}
	// Either would take minutes. The second is picked before the link is known.
	a.Write("huge", rig.Noise(1, 40*mib))
	a.Write("large", rig.Noise(2, 7*mib))
	rig.AwaitBytes(t, &a.Link.Up, 16*kib)
	a.Write("small", "text")
	arrives("small")
	wantAtMost(t, "before a small file", a.Link.Up.Load(), 3*mib)
}

// asked returns, for each chunk of data that requests name, where they first do.
func asked(t *testing.T, requests []byte, data string) (places []int) {
	manifest, err := content.Scan(strings.NewReader(data))
	rig.Check(t, err)
	for leaf := range manifest.Leaves() {
		if at := bytes.Index(requests, leaf.Hash[:]); at >= 0 {
			places = append(places, at)
		}
	}
	slices.Sort(places)
	return places
}

// The hoard rightly goes on until the miss has begun, however long that takes. So
// this looks at the order of the requests, and counts no bytes.
func TestMissesGoBeforeTheHoard(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	near := site.Node("near")
	files := rig.Files{"hoarded/a": rig.Noise(1, 16*mib), "hoarded/b": rig.Noise(2, 16*mib), "wanted": rig.Noise(3, 2*mib)}
	near.WriteAll(files)
	near.Sync()
	far := site.ShapedNode("far", 20*time.Millisecond, 4*rig.Mbit, rig.Patient...)
	rig.Coda(t, "hoard", "add", far.Path("hoarded"))
	rig.AwaitBytes(t, &far.Link.Down, 256*kib)
	requests := far.Link.Requests(func() { rig.Check(t, far.Open("wanted", os.O_RDWR).Close()) })

	missed := asked(t, requests, files["wanted"])
	if len(missed) < 16 {
		t.Fatalf("the miss has asked for only %d chunks", len(missed))
	}
	// Calls that were admitted before the miss may go out beside its first ones.
	during := requests[missed[len(missed)/2]:missed[len(missed)-1]]
	if n := len(asked(t, during, files["hoarded/a"])) + len(asked(t, during, files["hoarded/b"])); n > 0 {
		t.Errorf("the hoard has asked for %d chunks during the second half of a miss", n)
	}
}

func TestOpenTakesOverAPushThatWaitsForTheLog(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t, "onUpdate=Push")
	near, far := site.Node("near"), site.Node("far", append([]string{"--upload-limit", "50Ki", "--ageing", "0s"}, rig.Patient...)...)
	near.Write("f", "old")
	rig.Converge(t, near, far)
	far.AwaitState(control.Weak)
	before := far.Link.Up.Load()
	for i := range uint64(200) {
		far.Write(fmt.Sprint(i), rig.Noise(i, 32*kib))
	}
	rig.AwaitBytes(t, &far.Link.Up, before+64*kib)
	pushed := rig.Noise(1000, 16*mib)
	near.Write("f", pushed)
	near.Sync()
	rig.Eventually(t, func() error {
		if far.Stat("f").Size() != int64(len(pushed)) {
			return errors.New("the node has yet to hear of the new version")
		}
		return nil
	})
	rig.Check(t, far.Open("f", os.O_RDWR).Close())
	if sent := far.Link.Up.Load() - before; sent > 3*mib {
		t.Errorf("the open has waited while the log sent %d bytes", sent)
	}
}

// A limit is a least time, which no load on the machine can shorten.
func TestLimitsHoldEitherWay(t *testing.T) {
	t.Parallel()
	site, data := rig.NewSite(t), rig.Noise(1, mib)
	a, b := site.Node("a", "--upload-limit", "512Ki"), site.Node("b", "--download-limit", "512Ki")
	for _, transfer := range []func(){func() { a.Write("f", data); a.Sync() }, func() { b.Sync(); wantFile(b, "f", data) }} {
		started := time.Now()
		if transfer(); time.Since(started) < 1900*time.Millisecond {
			t.Errorf("1 MiB at 512 KiB a second took %s", time.Since(started))
		}
	}
	rig.WantRefusal(t, rig.Command(rig.NewNode(t, site.Dir, "c", site.Address, "--upload-limit", "10").MountArgs()...), "too low a limit")
}

// At this rate the log stays as it is for minutes, and 4 KiB take a second: a least time again.
func TestWritersAreSlowedBeforeTheCacheFills(t *testing.T) {
	t.Parallel()
	const cache = 16 * mib
	a := rig.NewSite(t).Node("a", append([]string{"--cache-size", fmt.Sprint(cache), "--upload-limit", "4000", "--ageing", "0s"}, rig.Patient...)...)
	a.Disconnect()
	a.Write("backlog", rig.Noise(1, cache*3/4))
	a.Reconnect()
	rig.AwaitBytes(t, &a.Link.Up, 8*kib)
	file := a.Open("more", os.O_WRONLY|os.O_CREATE)
	for range 3 {
		started := time.Now()
		_, err := file.WriteString(rig.Noise(2, 4*kib))
		if rig.Check(t, err); time.Since(started) < 900*time.Millisecond {
			t.Fatalf("with three quarters of the cache unsent, a write took %s", time.Since(started))
		}
	}
	rig.Check(t, file.Close())
}

// The quick run has Vice give signs of life nine times as often, and so stands for
// nine times as long. Both count 52 bytes of TCP and IP for each packet and its answer.
func TestIdleNodeCostsLittleWhateverItsVolumes(t *testing.T) {
	t.Parallel()
	speed, watched := rig.Sized[int64](9, 1), rig.Sized(4*time.Second, 2*time.Minute)
	ca, quiet := pkitest.New(t), slog.New(slog.DiscardHandler)
	server, err := vice.Start(vice.Config{DataDir: t.TempDir(), Listen: "127.0.0.1:0", TLSDir: ca.Dir(pki.Member, "vice"), Logger: quiet})
	rig.Check(t, err)
	defer server.Close()
	admin, err := rpc.Dial(t.Context(), []string{server.Addr()}, rpc.Security{TLSDir: ca.Dir(pki.Admin, "admin")})
	rig.Check(t, err)
	defer admin.Close()
	node, err := venus.Start(venus.Config{CacheDir: t.TempDir(), Node: "a", TLSDir: ca.Dir(pki.Node, "a"), DisconnectAfter: 9 * time.Second / time.Duration(speed), Logger: quiet})
	rig.Check(t, err)
	defer node.Close()
	link := rig.NewLink(t, server.Addr())
	for i := range rig.Sized(10, 100) {
		volume, err := admin.CreateVolume(t.Context(), fmt.Sprint("v", i), protocol.Settings{})
		rig.Check(t, err)
		rig.Check(t, node.Attach(t.Context(), venus.Volume{Name: volume.Name, Servers: []string{link.Address}}))
	}
	// A machine so loaded that the node loses Vice for a moment is not idle: it gets another try.
	var hourly int64
	rig.Within(t, rig.Patience, func() error {
		started, packets := time.Now(), link.Packets.Load()
		cost := link.Cost(func() { time.Sleep(watched) }) + 2*52*(link.Packets.Load()-packets)
		if hourly = cost * int64(time.Hour/time.Millisecond) / (time.Since(started).Milliseconds() * speed); hourly > 250_000 {
			return fmt.Errorf("an idle hour costs %d bytes", hourly)
		}
		return nil
	})
	wantAtMost(t, "an idle hour", hourly, 250_000)
}
