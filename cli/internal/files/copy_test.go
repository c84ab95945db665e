package files

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/kubecoda/kubecoda/cli/transfer"
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

func TestATreeComesBackAsItWent(t *testing.T) {
	r := newRig(t, protocol.Settings{})
	for name, contents := range map[string]string{
		"empty": "", "d/e/f": "deep", "-n": "dash", "new\nline": "1", "caf\xe9": "Latin-1", strings.Repeat("n", 255): "long",
		"medium": noise(1, 500<<10), "twin": noise(1, 500<<10), "large": noise(2, transfer.MaxHeld+1), "closed/f": "x", "sparse": "start",
	} {
		r.write("src/"+name, contents)
	}
	check(t, errors.Join(
		os.Mkdir("src/none", 0o750), os.Symlink("d/e", "src/link"), os.Symlink("/no/such", "src/dangling"), os.Truncate("src/sparse", 64<<20),
		os.Chmod("src/-n", 0o400), os.Chmod("src/closed", 0o555), os.Chmod("src/d", 0o775|fs.ModeSetgid|fs.ModeSticky),
		os.Chtimes("src/empty", time.Time{}, time.Unix(-86400, 5)), os.Chtimes("src/medium", time.Time{}, time.Now().AddDate(30, 0, 0)),
	))
	t.Cleanup(func() { check(t, errors.Join(os.Chmod("src/closed", 0o755), os.Chmod("dst/closed", 0o755))) })
	r.up("src", "/copy")
	r.down("copy", "dst")
	r.wantSame("src", "dst")
	for _, name := range []string{"empty", "link/f", "large", "sparse"} {
		if want, _ := os.ReadFile("src/" + name); r.cat("copy/"+name) != string(want) {
			t.Errorf("Cat gives other bytes for %s", name)
		}
	}
	var stat syscall.Stat_t
	if check(t, syscall.Stat("dst/sparse", &stat)); stat.Blocks*512 > 1<<20 {
		t.Errorf("the sparse file takes %d blocks", stat.Blocks)
	}

	stamp := r.open().State.Stamp
	if cost := r.cost(func() { r.up("src/.", "copy"); r.down("copy/.", "dst") }); cost != 0 || r.open().State.Stamp != stamp {
		t.Errorf("copying it again moved %d bytes, and the volume from version %d to %d", cost, stamp, r.open().State.Stamp)
	}
}

func TestOnlyWhatDiffersTravels(t *testing.T) {
	r := newRig(t, protocol.Settings{})
	large := noise(1, 9<<20)
	for _, name := range []string{"large", "to-link", "mode", "same"} {
		r.write("top/src/"+name, map[bool]string{true: large, false: noise(2, 20<<10)}[name == "large"])
	}
	check(t, errors.Join(os.Symlink("a", "top/src/to-file"), os.Symlink("a", "top/src/link"), os.Mkdir("out", 0o755)))
	r.up("top/src", "/")
	r.down("src", "out")
	id := r.stat("src/large").ID

	r.write("top/src/large", large[:1<<20]+"inserted"+large[1<<20:])
	check(t, errors.Join(
		os.Remove("top/src/to-link"), os.Symlink("b", "top/src/to-link"), os.Remove("top/src/link"), os.Symlink("b", "top/src/link"),
		os.Remove("top/src/to-file"), os.WriteFile("top/src/to-file", []byte("b"), 0o600), os.Chmod("top/src/mode", 0o700),
	))
	for direction, cost := range map[string]int64{"up": r.cost(func() { r.up("top/src", "/") }), "down": r.cost(func() { r.down("src", "out") })} {
		if cost == 0 || cost > 2*content.MaxChunk {
			t.Errorf("%d bytes went %s for a small edit", cost, direction)
		}
	}
	r.wantSame("top/src", "out/src")
	if v := r.open(); r.stat("src/large").ID != id || v.State.Conflicts != 0 {
		t.Errorf("the file is another object now, or there are conflicts: %d", v.State.Conflicts)
	}
}

func TestTheSameCommandGoesOnAfterAFailure(t *testing.T) {
	r := newRig(t, protocol.Settings{})
	const total = 12<<20 + 100*10<<10
	for i := range 100 {
		r.write(fmt.Sprint("src/a/", i), noise(byte(i), 10<<10))
	}
	r.write("src/b/large", noise(200, 12<<20))
	copies := map[string]func() (transfer.Progress, error){
		"up":   func() (transfer.Progress, error) { return r.tryUp("src", "new") },
		"down": func() (transfer.Progress, error) { return r.tryDown("new", "dst") },
	}
	for _, direction := range []string{"up", "down"} {
		cost := r.cost(func() {
			for range 2 {
				r.budget.Store(total / 3)
				if _, err := copies[direction](); !errors.Is(err, protocol.ErrUnavailable) {
					t.Fatalf("%s: a failed link gave %v", direction, err)
				}
				if _, err := os.Lstat("dst"); err == nil || direction == "up" && slices.Contains(r.remoteNames(), "new") {
					t.Fatalf("%s: the tree has its name before it is whole", direction)
				}
			}
			r.mendLink()
			r.whole(copies[direction]())
		})
		if cost > total+6*content.MaxChunk {
			t.Errorf("%s: %d bytes travelled for %d", direction, cost, total)
		}
	}
	r.wantSame("src", "dst")
	if left, _ := filepath.Glob(partialPrefix + "*"); len(left) > 0 || len(r.remoteNames()) != 104 {
		t.Errorf("left behind: %q, and in the volume %d entries", left, len(r.remoteNames()))
	}
}

func TestAFileKeepsItsOldVersionUntilTheNewOneIsWhole(t *testing.T) {
	r := newRig(t, protocol.Settings{})
	r.write("f", noise(1, 2<<20))
	r.write("local", "old")
	r.up("f", "f")
	r.budget.Store(1 << 20)
	_, err := r.tryDown("f", "local")
	if data, _ := os.ReadFile("local"); err == nil || string(data) != "old" {
		t.Fatalf("after %v the file has %d bytes", err, len(data))
	}

	// What is left of one version must not show through the holes of the next.
	r.mendLink()
	r.write("f", "")
	check(t, os.Truncate("f", 2<<20))
	r.up("f", "f")
	r.down("f", "local")
	r.wantSame("f", "local")
}

func TestTargetsAreThoseOfCp(t *testing.T) {
	for _, c := range []struct{ source, target, want, refusal string }{
		{source: "f", target: "new", want: "new"},
		{source: "f", target: "dir", want: "dir/f"},
		{source: "f", target: "link", want: "dir/f"},
		{source: "f", target: "file"},
		{source: "d", target: "new", want: "new new/g"},
		{source: "d/", target: "new/", want: "new new/g"},
		{source: "d", target: "dir/", want: "dir/d dir/d/g"},
		{source: "d/.", target: "dir", want: "dir/g"},
		{source: "d/.", target: "new", want: "new new/g"},
		{source: "to-d", target: "dir", want: "dir/to-d dir/to-d/g"},
		{source: "f", target: "new/", refusal: "there is no directory"},
		{source: "f", target: "no/new", refusal: "no such file"},
		{source: "d", target: "no/new", refusal: "no such file"},
		{source: "f", target: "file/", refusal: "not a directory"},
		{source: "d", target: "file", refusal: "cannot be overwritten with a directory"},
		{source: "nothing", target: "dir", refusal: "no such file"},
	} {
		t.Run(c.source+" to "+c.target, func(t *testing.T) {
			r := newRig(t, protocol.Settings{})
			r.write("from/f", "f")
			r.write("from/d/g", "g")
			r.write("to/file", "old")
			check(t, errors.Join(os.Mkdir("to/dir", 0o711), os.Symlink("dir", "to/link"), os.Symlink("d", "from/to-d")))
			r.up(".", "/")
			_, upErr := r.tryUp("from/"+c.source, "to/"+c.target)
			_, downErr := r.tryDown("from/"+c.source, "to/"+c.target)
			for _, err := range []error{upErr, downErr} {
				if (err == nil) != (c.refusal == "") || err != nil && !strings.Contains(err.Error(), c.refusal) {
					t.Errorf("got the error %v, and want %q", err, c.refusal)
				}
			}
			r.down("to", "fetched")
			want := slices.Sorted(strings.FieldsSeq(c.want + " dir file link"))
			for _, side := range []string{"to/", "fetched/"} {
				found := r.describe(side)
				if got := slices.Sorted(maps.Keys(found))[1:]; !slices.Equal(got, want) || !strings.HasPrefix(found["dir"], "drwx--x--x") {
					t.Errorf("%s has %q, and want %q; dir is %s", side, got, want, found["dir"])
				}
			}
			if mode := r.stat("/").Mode; mode != 0o777 {
				t.Errorf("the volume's root has got the mode %o", mode)
			}
		})
	}
}

func TestNothingIsWrittenThroughALink(t *testing.T) {
	r := newRig(t, protocol.Settings{})
	r.write("outside/precious", "precious")
	outside, err := filepath.Abs("outside")
	check(t, err)
	before := r.describe("outside")

	// One copy brings links, and the next has a directory and files under the same names.
	check(t, errors.Join(os.Mkdir("first", 0o755), os.Mkdir("out", 0o755),
		os.Symlink(outside, "first/absolute"), os.Symlink("../outside", "first/relative"), os.Symlink("../outside/precious", "first/file")))
	r.up("first", "first")
	r.down("first/.", "out")
	check(t, errors.Join(os.Link("outside/precious", "out/hard"), os.Symlink("../outside/precious", partialFor("out/planted"))))
	for _, name := range []string{"absolute/precious", "relative/sub/precious", "file", "hard", "planted"} {
		r.write("second/"+name, "overwritten")
	}
	r.up("second", "second")
	progress, err := r.tryDown("second/.", "out")
	if !errors.Is(err, ErrIncomplete) || len(progress.Notes) != 1 || progress.Notes[0].Count != 2 {
		t.Errorf("got %v, with the notes %v", err, progress.Notes)
	}
	if diff := cmp.Diff(before, r.describe("outside")); diff != "" {
		t.Errorf("the directory beside the target has changed:\n%s", diff)
	}
	for _, name := range []string{"file", "hard", "planted"} {
		r.wantSame("second/"+name, "out/"+name)
	}
	if _, err := r.tryUp("second/.", "first"); !errors.Is(err, ErrIncomplete) {
		t.Errorf("a directory over a link in the volume gave %v", err)
	}
	for _, name := range []string{"first/absolute/precious", "first/relative/../..", "../x"} {
		if _, err := Stat(t.Context(), r.open(), name); err == nil {
			t.Errorf("%s leads somewhere", name)
		}
	}
}

func TestACopyGoesOnPastWhatItCannotCopy(t *testing.T) {
	r := newRig(t, protocol.Settings{})
	r.write("src/a", "first")
	r.write("src/lost", "lost")
	r.write("src/tool", "last")
	r.write("src/"+partialName("x")+"/f", "remains")
	check(t, errors.Join(syscall.Mkfifo("src/pipe", 0o644), os.Chmod("src/tool", 0o755|fs.ModeSetuid)))
	if progress := r.up("src", "src"); len(progress.Notes) != 3 || r.stat("src/tool").Mode != 0o755 || len(r.remoteNames()) != 4 {
		t.Errorf("the notes are %v, and the volume has %q", progress.Notes, r.remoteNames())
	}
	r.lost = content.LeafOf([]byte("lost"))
	progress, err := r.tryDown("src", "dst")
	if !errors.Is(err, ErrIncomplete) || !slices.Equal(progress.Notes[0].Paths, []string{"/src/lost"}) {
		t.Errorf("got %v, with the notes %v", err, progress.Notes)
	}
	if got := slices.Sorted(maps.Keys(r.describe("dst"))); !slices.Equal(got, []string{"", "/a", "/tool"}) {
		t.Errorf("the copy has %q", got)
	}
}

func TestAnotherWritersVersionIsKept(t *testing.T) {
	r := newRig(t, protocol.Settings{})
	for _, version := range []string{"old", "mine", "theirs"} {
		r.write(version, version)
	}
	r.up("old", "f")
	r.beforeCommit = func() { r.up("theirs", "f") }
	if _, err := r.tryUp("mine", "f"); !errors.Is(err, transfer.ErrOtherWriter) {
		t.Errorf("got %v", err)
	}
	var versions []string
	for _, name := range r.remoteNames() {
		versions = append(versions, r.cat(name))
	}
	if !slices.Equal(versions, []string{"theirs", "mine"}) {
		t.Errorf("the volume has %q", versions)
	}
}

func TestADirectoryThatIsRemovedDuringACopyComesBack(t *testing.T) {
	r := newRig(t, protocol.Settings{})
	r.write("f", "f")
	check(t, os.Mkdir("d", 0o700))
	r.up("d", "d")
	r.beforeCommit = func() {
		v := r.open()
		sender := transfer.NewSender(v, v.Chunks(), "other")
		sender.Add(tree.Record{Op: tree.OpRemove, Time: 1, Object: r.stat("d").ID, Kind: tree.Dir, From: tree.Link{Dir: tree.Root, Name: "d"}, Last: true})
		check(t, sender.Send(t.Context()))
	}
	if _, err := r.tryUp("f", "d"); err != nil || !slices.Equal(r.remoteNames(), []string{"d", "d/f"}) || r.stat("d").Mode != 0o700 {
		t.Errorf("after %v the volume has %q", err, r.remoteNames())
	}
}

func TestEachNameOfAFileGetsItsOwnContents(t *testing.T) {
	r := newRig(t, protocol.Settings{})
	r.write("src/a", "shared")
	r.up("src/a", "a")
	v := r.open()
	sender := transfer.NewSender(v, v.Chunks(), "pod")
	sender.Add(tree.Record{Op: tree.OpLink, Time: 1, Object: r.stat("a").ID, Kind: tree.File, To: tree.Link{Dir: tree.Root, Name: "b"}})
	check(t, sender.Send(t.Context()))
	if usage, err := Measure(t.Context(), v, tree.Root, 0); err != nil || usage["."] != (Usage{Bytes: 6, Files: 1}) {
		t.Errorf("the usage is %v: %v", usage, err)
	}
	r.write("src/a", "one")
	r.write("src/b", "two")
	r.up("src/.", "/")
	r.down("/", "dst")
	r.wantSame("src/a", "dst/a")
	r.wantSame("src/b", "dst/b")
}

func TestOwnersComeFromTheVolumeOrTheCaller(t *testing.T) {
	r := newRig(t, protocol.Settings{})
	r.write("d/old", "old")
	_, err := Upload(t.Context(), r.open(), []string{"d"}, "/", UploadOptions{Owner: &Owner{UID: 7, GID: 8}})
	check(t, err)
	r.write("d/old", "changed")
	r.write("d/sub/new", "new")
	r.up("d", "/")
	for _, name := range []string{"d", "d/old", "d/sub/new"} {
		if o := r.stat(name); o.UID != 7 || o.GID != 8 {
			t.Errorf("%s belongs to %d:%d", name, o.UID, o.GID)
		}
	}
}

func TestAFileThatCannotFitIsNotSent(t *testing.T) {
	r := newRig(t, protocol.Settings{Capacity: 1 << 20})
	r.write("fits", noise(1, 600<<10))
	r.up("fits", "f")
	r.write("fits", noise(2, 700<<10))
	r.up("fits", "f")
	r.write("more", noise(3, 600<<10))
	var err error
	if cost := r.cost(func() { _, err = r.tryUp("more", "/") }); !errors.Is(err, protocol.ErrNoSpace) || cost > 0 {
		t.Errorf("got %v after %d bytes", err, cost)
	}
}

func TestMoreFilesThanABatchOrAnAnswerHolds(t *testing.T) {
	r := newRig(t, protocol.Settings{})
	const dirs = protocol.MaxSurveyDirs + 50
	for i := range dirs {
		r.write(fmt.Sprintf("src/%d/%d/f", i%2, i), fmt.Sprintf("%04d", i))
	}
	r.up("src", "/")
	r.write("src/1/1/f", "edit")
	r.up("src", "/")
	r.down("src", "dst")
	r.wantSame("src", "dst")
	usage, err := Measure(t.Context(), r.open(), r.stat("src").ID, 1)
	check(t, err)
	half := Usage{Bytes: 2 * dirs, Files: dirs}
	if diff := cmp.Diff(map[string]Usage{".": {Bytes: 4 * dirs, Files: 2*dirs + 2}, "0": half, "1": half}, usage); diff != "" {
		t.Error(diff)
	}
}
