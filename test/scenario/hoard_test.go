package scenario

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/test/rig"
)

// coldNode returns a node that has cached none of files, and the node that wrote them.
func coldNode(t *testing.T, site *rig.Site, files rig.Files, flags ...string) (cold, writer *rig.Node) {
	t.Helper()
	writer = site.Node("writer")
	writer.WriteAll(files)
	writer.Sync()
	return site.Node("cold", flags...), writer
}

func hoardOf(n *rig.Node) (report hoardspec.Report) {
	n.T.Helper()
	rig.Check(n.T, json.Unmarshal([]byte(rig.Coda(n.T, "hoard", "status", n.Dir, "-o", "json")), &report))
	return report
}

func awaitHoarded(n *rig.Node, limit time.Duration, files int64) {
	n.T.Helper()
	rig.Within(n.T, limit, func() error {
		if c := hoardOf(n).Coverage; c.Reason != "" || c.CachedFiles != files {
			return fmt.Errorf("the hoard is at %+v, want %d files", c, files)
		}
		return nil
	})
}

func TestHoardedFilesAreThereOffline(t *testing.T) {
	t.Parallel()
	files := rig.Files{"releases/1/model": rig.Noise(1, 9<<20), "releases/1/labels/en": "cat", "releases/1/x.tmp": "no", "releases/2/model": "two", "other": "no"}
	a, b := coldNode(t, rig.NewSite(t), files)
	b.Shell("ln -s releases/1 current")
	b.Sync()
	a.Sync()
	rig.Coda(t, "hoard", "add", a.Path("current"), "--priority", "500", "--exclude", "*.tmp")
	wantIn(t, rig.Coda(t, "hoard", "walk", a.Dir), "2 files, 9.0 MiB")
	wantIn(t, rig.Coda(t, "hoard", "list", a.Dir), "current 500 d+ - not *.tmp")
	rig.Eventually(t, func() error { // a sign of life may come between
		if cost := a.Link.Cost(func() { rig.Coda(t, "hoard", "walk", a.Dir) }); cost > 0 {
			return fmt.Errorf("a walk with nothing to do costs %d bytes", cost)
		}
		return nil
	})

	a.Link.Cut()
	a.Restart()
	wantIn(t, rig.Coda(t, "hoard", "walk", a.Dir), "2 files, 9.0 MiB. Vice is out of reach")
	want(t, "the large file", a.Read("current/model") == files["releases/1/model"], true)
	want(t, "the small file", a.Read("current/labels/en"), "cat")
	for _, name := range []string{"current/x.tmp", "other"} {
		_, err := os.ReadFile(a.Path(name))
		wantError(t, "reading "+name, err, syscall.ETIMEDOUT)
	}

	// No command is needed: not on reconnection, nor for a new file.
	b.Shell("ln -sfn releases/2 current")
	b.Sync()
	a.Link.Restore()
	awaitHoarded(a, rig.Patience, 1)
	b.Write("releases/2/new/file", "new")
	b.Sync()
	awaitHoarded(a, rig.Promised(5*time.Second), 2)
	a.Link.Cut()
	want(t, "the files of the second release", a.Read("current/model")+a.Read("current/new/file"), "twonew")

	rig.Coda(t, "hoard", "delete", a.Path("current"))
	wantIn(t, rig.Coda(t, "hoard", "status", a.Dir), "Nothing is hoarded")
	rig.WantRefusal(t, rig.Command("hoard", "delete", a.Path("current")), "no entry", "current")
}

func TestHoardFollowsAVolumeThatValidatesOnOpen(t *testing.T) {
	t.Parallel()
	a, b := coldNode(t, rig.NewSite(t, "coherence=ValidateOnOpen"), rig.Files{"d/old": "1"})
	rig.Coda(t, "hoard", "add", a.Path("d"))
	awaitHoarded(a, rig.Patience, 1)
	b.Write("d/new", "2")
	awaitHoarded(a, rig.Patience, 2)
}

func TestHoardSaysWhyFilesAreMissing(t *testing.T) {
	t.Parallel()
	a, _ := coldNode(t, rig.NewSite(t), rig.Files{"d/small": "1", "d/e/large": rig.Noise(1, 2<<20), "far/f": "2"}, "--cache-size", "1Mi")
	walk := func(words ...string) { rig.WantRefusal(t, rig.Command("hoard", "walk", a.Dir), words...) }
	a.Disconnect()
	rig.Coda(t, "hoard", "add", a.Path("d"))
	walk("Offline")
	a.Reconnect()
	a.AwaitState(control.Connected)
	walk("NoSpace", "1 of 2 files")
	rig.Coda(t, "hoard", "add", a.Path("d/not\x1byet"), "--priority", "7")
	walk("NoSuchPath", `d/not\x1byet`)
	wantIn(t, rig.Coda(t, "hoard", "status", a.Dir), "└─ d 10 d+ ░░░░░░░░░░░░░░░░░░░░ 0% 1 of 2 files, 1 B of 2.0 MiB NoSpace: d:", `7 d+`, "no such file")

	rig.WantRefusal(t, rig.Command("hoard", "add", a.Path("d"), "--priority", "0"), "from 1 to 1000")
	rig.WantRefusal(t, rig.Command("hoard", "add", a.Path("d"), "--reach", "e+"), "d+")
	rig.WantRefusal(t, rig.Command("hoard", "add", a.Path("../outside")), "outside")
}

// fillGuarantee hoards the file "guaranteed", which takes three quarters of a cache of 4 MiB.
func fillGuarantee(n *rig.Node) {
	n.T.Helper()
	rig.Coda(n.T, "hoard", "add", n.Path("guaranteed"), "--priority", "1000")
	rig.Coda(n.T, "hoard", "walk", n.Dir)
}

func TestHoardWeightDecidesAgainstUse(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	files := rig.Files{"used": rig.Noise(1, 600<<10), "hoarded": rig.Noise(2, 600<<10), "guaranteed": rig.Noise(3, 3<<20)}
	usual, _ := coldNode(t, site, files, "--cache-size", "4Mi")
	weightless := site.Node("weightless", "--cache-size", "4Mi", "--hoard-weight", "0")
	for _, n := range []*rig.Node{usual, weightless} {
		fillGuarantee(n)
		n.Read("used")
		rig.Coda(t, "hoard", "add", n.Path("hoarded"))
	}
	awaitHoarded(usual, rig.Patience, 2)
	rig.WantRefusal(t, rig.Command("hoard", "walk", weightless.Dir), "NoSpace")
}

// At the usual rate of cooling, two uses so close together would count as one. And
// nothing announces that a file has gone cold, so only the clock starts the last walk.
func TestHoardTakesTheRoomOfWhatHasCooled(t *testing.T) {
	t.Parallel()
	files := rig.Files{"hot": rig.Noise(1, 600<<10), "hoarded": rig.Noise(2, 600<<10), "guaranteed": rig.Noise(3, 3<<20), "x": "x", "y": "y"}
	a, _ := coldNode(t, rig.NewSite(t), files, "--cache-size", "4Mi", "--hoard-cooling", "1", "--hoard-interval", "1s")
	fillGuarantee(a)
	for _, name := range []string{"hot", "x", "y", "x", "hot"} {
		a.Read(name)
	}
	rig.Coda(t, "hoard", "add", a.Path("hoarded"), "--priority", "200")
	rig.WantRefusal(t, rig.Command("hoard", "walk", a.Dir), "NoSpace")
	a.Shell("for i in $(seq 250); do cat x y; done")
	awaitHoarded(a, rig.Patience, 2)
}

func TestHoardWalkShowsProgressOnATerminal(t *testing.T) {
	t.Parallel()
	a, _ := coldNode(t, rig.NewSite(t), rig.Files{"f": rig.Noise(1, 4<<20)})
	a.Link.Shape(0, rig.Mbit/8)
	rig.Coda(t, "hoard", "add", a.Path("f"))
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	rig.Need(t, "a terminal", err)
	defer screen.Close()
	rig.Check(t, unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	rig.Check(t, err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	rig.Need(t, "a terminal", err)
	walk := rig.Command("hoard", "walk", a.Dir, "--timeout", rig.Patience.String())
	walk.Stderr = terminal
	rig.Check(t, errors.Join(walk.Start(), terminal.Close()))
	defer func() { _, _ = walk.Process.Kill(), walk.Wait() }()
	for shown, more := "", make([]byte, 4096); !strings.Contains(shown, "0 of 1 file ") || !strings.Contains(shown, "% |"); {
		n, err := screen.Read(more)
		if shown += string(more[:n]); err != nil {
			t.Fatalf("the terminal shows %q: %v", shown, err)
		}
	}
}

func TestHoardFileIsLoadedWholeOrNotAtAll(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a, _ := coldNode(t, site, rig.Files{"bin/tool": "1", "my lib/sub/x": "2"})
	beside := rig.Folder{T: t, Dir: site.Dir}
	beside.Shell("ln -s cold/bin usr-bin")
	text := fmt.Sprintf("a %s/tool 100\r\nA \"%s/my lib/\" d+:20\r\n", beside.Path("usr-bin"), a.Dir)
	beside.Write("bad", text+"a /etc\r\n")
	beside.Write("good", text+"walk\r\n")
	rig.WantRefusal(t, rig.Command("hoard", "load", beside.Path("bad"), a.Dir), "line 3", "outside the volume")
	beside.Write("profile", rig.Coda(t, "hoard", "load", beside.Path("good"), a.Dir, "--convert"))
	wantIn(t, beside.Read("profile"), "kind: HoardProfile", "volume: test", "- path: bin/tool priority: 100 reach: Object")
	want(t, "profiles before anything is loaded", len(hoardOf(a).Profiles), 0)

	wantIn(t, rig.Coda(t, "hoard", "load", beside.Path("good"), a.Dir), "2 files")
	rig.Coda(t, "hoard", "load", beside.Path("profile"), a.Dir, "--scale", "50")
	wantIn(t, rig.Coda(t, "hoard", "list", a.Dir), "bin/tool 50 object", "my lib 10 d+")
}

func TestSpyAndMissesPrintProfiles(t *testing.T) {
	t.Parallel()
	a, _ := coldNode(t, rig.NewSite(t), rig.Files{"app/1": "1", "app/2": "2", "app/3": "3", "conf/used": "4", "conf/idle": "5", "far/f": "6", "lone": "7"})
	a.Disconnect()
	for _, name := range []string{"lone", "far/f"} {
		_, err := os.ReadFile(a.Path(name))
		wantError(t, "reading "+name, err, syscall.ETIMEDOUT)
	}
	a.Restart()
	missed := rig.Coda(t, "hoard", "misses", a.Dir, "--clear", "--volume", "shop/data")
	wantIn(t, missed, "name: data", "volume: shop/data entries: - path: lone reach: Object - path: far reach: Descendants")
	want(t, "the misses once cleared", rig.Coda(t, "hoard", "misses", a.Dir), "")

	a.AwaitState(control.Connected)
	a.Read("lone")
	spied := rig.Coda(t, "hoard", "spy", a.Dir, "--", "sh", "-c", `cd "$0" && cat app/* conf/used && touch tmp && rm tmp`, a.Dir)
	want(t, "the entries", strings.Count(spied, "path:"), 2)
	wantIn(t, spied, "- path: app reach: Descendants - path: conf/used reach: Object")
	for _, profile := range []string{missed, spied} {
		load := rig.Command("hoard", "load", "-", a.Dir)
		load.Stdin = strings.NewReader(profile)
		rig.Check(t, load.Run())
	}
	awaitHoarded(a, rig.Patience, 6)
}

func TestHoardingNeverEvictsWhatIsUnsentOrOpen(t *testing.T) {
	t.Parallel()
	files := rig.Files{"open": rig.Noise(98, 1<<20)}
	for i := range 16 {
		files[fmt.Sprint("d/", i)] = rig.Noise(uint64(i), 512<<10)
	}
	a, _ := coldNode(t, rig.NewSite(t, "capacity=10Mi"), files, "--cache-size", "4Mi")
	unsent := rig.Noise(99, 2<<20) // the volume has no room for it
	a.Write("unsent", unsent)
	a.Open("open", os.O_RDONLY)
	rig.Coda(t, "hoard", "add", a.Path("d"), "--priority", "1000")
	rig.WantRefusal(t, rig.Command("hoard", "walk", a.Dir), "NoSpace", "1 of 16 files")
	a.Disconnect()
	want(t, "both files", a.Read("unsent") == unsent && a.Read("open") == files["open"], true)
	want(t, "the cache is within its size", a.CacheUsage() <= 4<<20, true)
}

func TestHoardStopsShortOfAFullDiskAndGivesWayToWrites(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	smallDisk(t, site, "cold")
	files, contents := rig.Files{}, rig.Noise(1, 4<<20)
	for i := range 24 {
		files[fmt.Sprint("d/", i)] = contents
	}
	a, b := coldNode(t, site, files, "--cache-size", "128Mi")
	rig.Coda(t, "hoard", "add", a.Path("d"))
	rig.WantRefusal(t, rig.Command("hoard", "walk", a.Dir), "NoSpace")
	a.Link.Cut()
	written := rig.Noise(2, 12<<20)
	a.Write("written", written)
	a.Reconnect()
	a.Sync()
	b.Sync()
	want(t, "the written file", b.Read("written") == written, true)
}

func TestListingsLeaveAFullCacheUnlessInUse(t *testing.T) {
	t.Parallel()
	files := rig.Files{}
	for i := range 300 {
		files[fmt.Sprintf("%02d/%d", i/20, i)] = ""
	}
	a, b := coldNode(t, rig.NewSite(t), files, "--cache-objects", "100")
	held, err := os.OpenRoot(a.Path("00"))
	rig.Check(t, err)
	defer held.Close()
	before := a.Stat("00/0")
	for _, name := range slices.Sorted(maps.Keys(files)) {
		a.Stat(name)
	}
	// Before Linux 6.18 the kernel cannot be asked to let go of them, only left to.
	rig.Eventually(t, func() error {
		if n := a.Status().CacheObjects; n > 100 {
			return errors.Join(fmt.Errorf("the cache has %d objects", n), exec.Command("mount", "-i", "-o", "remount", a.Dir).Run())
		}
		return nil
	})
	after, err := held.Stat("0")
	want(t, "a file of a directory in use is the same", err == nil && os.SameFile(before, after), true)
	files["01/new"] = "new"
	b.Write("01/new", "new")
	b.Sync()
	a.Sync()
	a.WantTree(files)
}

func TestOnMissWait(t *testing.T) {
	t.Parallel()
	a, _ := coldNode(t, rig.NewSite(t, "onMiss=Wait"), rig.Files{"file": "1", "dir/inner": "2", "other": "3"})
	a.Link.Cut()
	a.AwaitState(control.Disconnected)
	start := func(args ...string) (*exec.Cmd, *strings.Builder) {
		cmd, output, before := exec.Command(args[0], args[1:]...), new(strings.Builder), a.Status().Misses
		cmd.Stdout, cmd.Stderr = output, output
		rig.Check(t, cmd.Start())
		t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
		a.AwaitStatus(func(s control.Status) bool { return s.Misses > before })
		return cmd, output
	}
	file, fileOutput := start("cat", a.Path("file"))
	inner, innerOutput := start("cat", a.Path("dir/inner"))
	// A signal that the program handles, and that does not usually mean "stop".
	other, otherOutput := start("sh", "-c", `trap 'echo interrupted; exit' ALRM; cat <"$0"`, a.Path("other"))
	a.Write("meanwhile", "writes go on")
	rig.Check(t, other.Process.Signal(syscall.SIGALRM))
	_ = other.Wait() // its output tells
	wantIn(t, otherOutput.String(), "interrupted")

	a.Link.Restore()
	rig.Check(t, errors.Join(file.Wait(), inner.Wait()))
	want(t, "what was waited for", fileOutput.String()+innerOutput.String(), "12")
}

func TestScanIsFetchedAheadAndNoFurther(t *testing.T) {
	t.Parallel()
	files := rig.Files{}
	for i := range 900 {
		files[fmt.Sprintf("%s/%d/%d/%d", []string{"scanned", "scanned", "beside"}[i%3], i%7, i%11, i)] = rig.Noise(uint64(i), 4<<10)
	}
	a, _ := coldNode(t, rig.NewSite(t), files)
	a.Link.Shape(20*time.Millisecond, 0)
	rig.Check(t, filepath.WalkDir(a.Path("scanned"), func(path string, entry os.DirEntry, err error) error {
		if name := strings.TrimPrefix(path, a.Dir+"/"); err == nil && !entry.IsDir() && a.Read(name) != files[name] {
			t.Errorf("%s differs", name)
		}
		return err
	}))
	status := a.Status()
	if status.Misses > 200 || status.CacheBytes > 600*4<<10 {
		t.Errorf("a scan of 600 files has missed %d times, and the cache has %d bytes", status.Misses, status.CacheBytes)
	}
}
