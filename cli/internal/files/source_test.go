package files

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/cli/transfer"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// upWhile uploads src, and calls change once all is listed and the first file is done.
func (r *rig) upWhile(change func()) (transfer.Progress, error) {
	r.write("src/0", "first")
	return Upload(r.t.Context(), r.open(), []string{"src"}, "/", UploadOptions{Report: func(p transfer.Progress) {
		if p.Entries == 2 && change != nil {
			change()
			change = nil
		}
	}})
}

func TestAFileIsCopiedAsItIsWhenItsTurnComes(t *testing.T) {
	r := newRig(t, protocol.Settings{})
	for name, size := range map[string]int{"grows": 10, "shrinks": 1000, "large-grows": transfer.MaxHeld + 1, "closes": 1} {
		r.write("src/"+name, noise(1, size))
	}
	r.whole(r.upWhile(func() {
		for name, size := range map[string]int{"grows": 1000, "shrinks": 10, "large-grows": transfer.MaxHeld + 1000, "closes": 1} {
			r.write("src/"+name, noise(2, size))
		}
		check(t, os.Chmod("src/closes", 0o600))
	}))
	r.down("src", "dst")
	r.wantSame("src", "dst")
}

func TestALinkThatTakesAnEntrysPlaceIsNotFollowed(t *testing.T) {
	r := newRig(t, protocol.Settings{})
	for _, name := range []string{"src/f", "src/d/f", "outside/f"} {
		r.write(name, name[:3])
	}
	_, err := r.upWhile(func() {
		check(t, errors.Join(os.Remove("src/f"), os.Symlink("../outside/f", "src/f"), os.RemoveAll("src/d"), os.Symlink("../outside", "src/d")))
	})
	if names := r.remoteNames(); !errors.Is(err, ErrIncomplete) || !slices.Equal(names, []string{"src", "src/0", "src/d"}) {
		t.Errorf("after %v the volume has %q", err, names)
	}
}

func TestAFileThatIsLongerThanItsSizeIsNotCutShort(t *testing.T) {
	r := newRig(t, protocol.Settings{})
	if _, err := r.tryUp("/proc/version", "f"); !errors.Is(err, ErrIncomplete) || len(r.remoteNames()) > 0 {
		t.Errorf("after %v the volume has %q", err, r.remoteNames())
	}
}

func TestOneSourceDoesNotOverwriteAnother(t *testing.T) {
	r := newRig(t, protocol.Settings{})
	for _, name := range []string{"a/log", "b/log", "a/d/one", "b/d/two"} {
		r.write(name, name)
	}
	check(t, os.Mkdir("out", 0o755))
	r.up(".", "/")
	for _, sources := range [][]string{{"a/log", "b/log"}, {"a/.", "b/."}, {"a/.", "b/log"}} {
		_, upErr := Upload(t.Context(), r.open(), sources, "out", UploadOptions{})
		_, downErr := Download(t.Context(), r.open(), sources, "out", nil)
		for _, err := range []error{upErr, downErr} {
			if err == nil || !strings.Contains(err.Error(), "b/log would overwrite") {
				t.Errorf("%q gave %v", sources, err)
			}
		}
	}
	if _, err := Stat(t.Context(), r.open(), "out/log"); !errors.Is(err, fs.ErrNotExist) || len(r.describe("out")) > 1 {
		t.Errorf("a refused copy has written something: %v", err)
	}

	// Directories of one name become one, and a source may be named twice.
	sources := []string{"a/d", "b/d", "a/log", "a/log"}
	r.whole(Upload(t.Context(), r.open(), sources, "out", UploadOptions{}))
	r.whole(Download(t.Context(), r.open(), sources, "out", nil))
	if r.cat("out/d/one")+r.cat("out/d/two") != "a/d/oneb/d/two" || len(r.describe("out")) != 5 {
		t.Errorf("the copy has %q", r.describe("out"))
	}
}

func TestAResumedTreeHasOnlyWhatItsSourceHasNow(t *testing.T) {
	r := newRig(t, protocol.Settings{})
	for _, name := range []string{"kept", "gone", "gone-dir/sub/f", "to-dir", "to-file/f"} {
		r.write("src/"+name, name)
	}
	for i := range 6 { // enough batches for the first to be committed
		r.write(fmt.Sprint("src/z/z/z/", i), noise(byte(i), transfer.MaxHeld))
	}
	r.up("src", "whole")
	r.budget.Store(transfer.MaxHeld)
	if _, err := r.tryDown("whole", "dst"); !errors.Is(err, protocol.ErrUnavailable) {
		t.Fatalf("a failed link gave %v", err)
	}
	r.write("src/z/z/z/5", noise(9, 1<<20))
	if _, err := r.tryUp("src", "new"); !errors.Is(err, protocol.ErrUnavailable) {
		t.Fatalf("a failed link gave %v", err)
	}

	r.mendLink()
	for _, name := range []string{"gone", "gone-dir", "to-dir", "to-file", "z"} {
		check(t, os.RemoveAll("src/"+name))
	}
	r.write("src/to-dir/f", "f")
	r.write("src/to-file", "f")
	r.up("src", "new")
	v := r.open()
	sender := transfer.NewSender(v, v.Chunks(), "pod")
	for _, move := range [][2]string{{"whole", "old"}, {"new", "whole"}} {
		from, to := tree.Link{Dir: tree.Root, Name: move[0]}, tree.Link{Dir: tree.Root, Name: move[1]}
		sender.Add(tree.Record{Op: tree.OpRename, Time: 1, Object: r.stat(move[0]).ID, Kind: tree.Dir, From: from, To: to})
		check(t, sender.Send(t.Context()))
	}
	r.down("whole", "dst")
	r.wantSame("src", "dst")
	if conflicts, err := r.open().Conflicts(t.Context()); err != nil || len(conflicts) > 0 {
		t.Errorf("the conflicts are %v: %v", conflicts, err)
	}
}

func TestACopyFailsIfAResolverHasDroppedAVersion(t *testing.T) {
	for _, resolver := range []protocol.Resolver{protocol.PreferServer, protocol.PreferLocal} {
		t.Run(string(resolver), func(t *testing.T) {
			r := newRig(t, protocol.Settings{Resolvers: []protocol.ResolverRule{{Glob: "f", Resolver: resolver}}})
			for _, version := range []string{"old", "mine", "theirs"} {
				r.write(version, version)
			}
			r.up("old", "f")
			r.beforeCommit = func() { r.up("theirs", "f") }
			if _, err := r.tryUp("mine", "f"); !errors.Is(err, transfer.ErrOtherWriter) {
				t.Errorf("got %v, and the file has %q", err, r.cat("f"))
			}
			r.up("mine", "f") // The old record does not count.
		})
	}
}
