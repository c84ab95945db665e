package archive

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/tree"
)

func TestStreamThatIsCutAnywhereIsRefused(t *testing.T) {
	// Its contents and its long name end in zeros, as the end mark does.
	whole := tarOf(
		&tar.Header{Name: "f", Size: 2048, PAXRecords: map[string]string{"SCHILY.xattr.user.a": "b"}},
		&tar.Header{Name: strings.Repeat("nnn/", 127) + "name", Size: 1, Format: tar.FormatGNU})
	imported(t, whole)
	for size := 0; size < len(whole); size += blockSize / 2 {
		if _, err := newVolume(t).fill(whole[:size]); err == nil {
			t.Errorf("%d bytes of %d were imported", size, len(whole))
		}
	}
}

func TestWhatIsNotOneTarStreamIsRefusedWithTheCause(t *testing.T) {
	whole := tarOf(&tar.Header{Name: "f", Size: 1})
	for cause, stream := range map[string][]byte{
		"more follows the end mark": slices.Concat(whole, whole),
		"a zip archive":             []byte("PK\x03\x04" + strings.Repeat("x", 1000)),
		"multi-volume":              tarOf(&tar.Header{Name: "f", Typeflag: typeContinued}),
		"device number 4096:0":      tarOf(&tar.Header{Name: "f", Typeflag: tar.TypeChar, Devmajor: 4096}),
	} {
		if _, err := newVolume(t).fill(stream); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}

func TestNamesThatLookLikeCompression(t *testing.T) {
	for _, name := range []string{"XGBoost", "BZh9"} {
		if v := imported(t, tarOf(&tar.Header{Name: name, Size: 1})); v.state().Bytes != 1 {
			t.Errorf("%s gave %+v", name, v.state())
		}
	}
}

func TestArchivesOfGNUTar(t *testing.T) {
	dir := t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, "f"), []byte("contents"), 0o644))
	check(t, os.Link(filepath.Join(dir, "f"), filepath.Join(dir, "g")))
	for _, options := range [][]string{
		{"-z"}, {"--zstd"}, {"-J"}, {"-j"}, {"-P"}, {"-V", "label"}, {"-zV", "label"}, {"--posix", "-V", "label"}, {"--format=v7"},
		{"-g", filepath.Join(t.TempDir(), "snar")}, {"--posix", "-g", filepath.Join(t.TempDir(), "snar")},
	} {
		t.Run(strings.Join(options[:min(2, len(options))], " "), func(t *testing.T) {
			stream := gnuTar(t, nil, append(options, "-c", dir)...)
			v := imported(t, stream)
			unpacked := t.TempDir()
			gnuTar(t, v.export(), "-xC", unpacked)
			if got, err := os.ReadFile(filepath.Join(unpacked, dir, "g")); string(got) != "contents" || v.state().Bytes != int64(len(got)) {
				t.Errorf("the file has %q (%v), in %+v", got, err, v.state())
			}
		})
	}
}

func TestDamagedCompressionIsRefused(t *testing.T) {
	dir := t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, "f"), []byte(strings.Repeat("contents", 1<<18)), 0o644))
	for _, option := range []string{"-z", "--zstd", "-J", "-j"} {
		gnuTar(t, nil, option, "-cf", filepath.Join(dir, "archive"), "-C", dir, "f")
		whole, err := os.ReadFile(filepath.Join(dir, "archive"))
		check(t, err)
		flipped := slices.Clone(whole)
		flipped[len(whole)-3] ^= 1
		for how, stream := range map[string][]byte{"cut in half": whole[:len(whole)/2], "cut at its end": whole[:len(whole)-2], "with a bit flipped": flipped} {
			if _, err := newVolume(t).fill(stream); err == nil {
				t.Errorf("an archive made with %s was imported %s", option, how)
			}
		}
	}
}

func TestFilesThatAnIncrementalArchiveLacksAreNamed(t *testing.T) {
	listing := "Nold\x00Ynew\x00\x00"
	var gnu bytes.Buffer
	out := tar.NewWriter(&gnu)
	check(t, out.WriteHeader(&tar.Header{Name: "d/", Typeflag: typeDumpDir, Size: int64(len(listing))}))
	_, err := io.WriteString(out, listing)
	check(t, errors.Join(err, out.Close()))
	pax := tarOf(&tar.Header{Name: "d/", Typeflag: tar.TypeDir, PAXRecords: map[string]string{"GNU.dumpdir": listing}})
	for _, stream := range [][]byte{gnu.Bytes(), pax} {
		if progress, err := newVolume(t).fill(stream); err != nil || !strings.Contains(fmt.Sprint(progress.Notes), "only lists 1 [d/old]") {
			t.Errorf("got %v, %v", progress.Notes, err)
		}
	}
}

// binaryACL is user::rw-, user:1000:rw-, group::---, mask::rw-, other::---.
const binaryACL = "\x02\x00\x00\x00" + "\x01\x00\x06\x00\xff\xff\xff\xff" + "\x02\x00\x06\x00\xe8\x03\x00\x00" +
	"\x04\x00\x00\x00\xff\xff\xff\xff" + "\x10\x00\x06\x00\xff\xff\xff\xff" + "\x20\x00\x00\x00\xff\xff\xff\xff"

func TestWhatIsLeftOutIsNamedAndWidensNoAccess(t *testing.T) {
	for _, c := range []struct {
		key, value string
		mode, want int64
		note       string
	}{
		{accessText, "user::rw-\nuser:bob:rw-\ngroup::---\nmask::rw-\nother::---\n", 0o660, 0o600, "the ACL"},
		{accessText, "user::rw-,group::r--,other::r--,user:bob:---:1000,mask::r--", 0o644, 0o600, "the ACL"},
		{accessText, "user::rwx\ngroup::r-x\ngroup:guests:--x\nmask::r-x\nother::r-x\n", 0o2755, 0o2751, "the ACL"},
		{accessText, "user::rw-\nuser:bob:rw-\t#effective:r--\ngroup::r--\nmask::r--\nother::rw-\n", 0o646, 0o644, "the ACL"},
		{accessText, "user::rw-\ngroup::r--\nother::r--\n", 0o644, 0o644, ""},
		{accessText, "nonsense", 0o644, 0o600, "owner alone"},
		{accessBinary, binaryACL, 0o660, 0o600, "the ACL"},
		{nfsText, "user:bob:r-------------:-------:deny", 0o644, 0o600, "owner alone"},
		{defaultText, "user::rwx\ngroup::---\nother::---\n", 0o755, 0o755, "the default ACL"},
		{"SCHILY.xattr.security.capability", "x", 0o755, 0o755, "attribute security.capability"},
		{"LIBARCHIVE.xattr.user.a", "eA", 0o755, 0o755, "attribute user.a"},
		{"RHT.security.selinux", "label", 0o755, 0o755, "SELinux"},
	} {
		v := newVolume(t)
		progress, err := v.fill(tarOf(&tar.Header{Name: "f", Mode: c.mode, PAXRecords: map[string]string{c.key: c.value}}))
		check(t, err)
		notes := fmt.Sprint(progress.Notes)
		if mode := v.lastHeader().Mode; mode != c.want || !strings.Contains(notes, c.note) || strings.Contains(notes, "[f]") != (c.note != "") {
			t.Errorf("%s=%q gave the mode %o and the notes %s", c.key, c.value, mode, notes)
		}
	}
}

func TestTimesOutOfRangeBecomeTheNearest(t *testing.T) {
	for year, want := range map[int]int64{2300: math.MaxInt64, 1600: math.MinInt64} {
		v := newVolume(t)
		progress, err := v.fill(tarOf(&tar.Header{Name: "f", ModTime: time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC)}))
		check(t, err)
		if got := v.lastHeader().ModTime; !got.Equal(time.Unix(0, want)) || len(progress.Notes) != 1 {
			t.Errorf("the year %d gave %v and the notes %v", year, got, progress.Notes)
		}
	}
}

func TestTreeThatOnlyRenamesCanMakeIsImported(t *testing.T) {
	name := "./" + strings.Repeat("d/", tree.MaxDepth+50) + "f"
	v := imported(t, tarOf(&tar.Header{Name: name, Size: 1}))
	if last := v.lastHeader(); last.Name != name || v.state().Objects > tree.MaxDepth+52 || v.state().Conflicts > 0 {
		t.Errorf("the last entry is %.50q…, in %+v", last.Name, v.state())
	}
}

// A stream is refused, or else gives a volume that has no conflict and whose export imports.
func FuzzImport(f *testing.F) {
	file := &tar.Header{Name: "d/f", Size: 3, PAXRecords: map[string]string{"SCHILY.xattr.user.a": "b"}}
	f.Add(tarOf(file, &tar.Header{Name: "d/", Typeflag: tar.TypeDir}, &tar.Header{Name: "g", Typeflag: tar.TypeLink, Linkname: "d/f"}, file))
	f.Add(tarOf(&tar.Header{Name: "d", Typeflag: tar.TypeSymlink, Linkname: "/"}, file))
	f.Add(tarOf(&tar.Header{Name: "../f"}))
	f.Add(tarOf(file)[:600])
	f.Add(tarOf(&tar.Header{Name: "/f", Mode: 0o660, PAXRecords: map[string]string{accessText: "user:a:rw-,group::---", accessBinary: binaryACL}}))
	f.Add(tarOf(&tar.Header{Name: "d/", Typeflag: typeDumpDir, Size: 3, Format: tar.FormatGNU}))
	f.Fuzz(func(t *testing.T, stream []byte) {
		v := newVolume(t)
		// A few bytes of a sparse or a compressed archive can stand for terabytes.
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
		defer cancel()
		if _, err := fill(ctx, v.vice, v.state(), bytes.NewReader(stream), quietly); err != nil {
			return
		}
		if conflicts := v.state().Conflicts; conflicts > 0 {
			t.Fatalf("the volume has %d conflicts", conflicts)
		}
		exported := v.export()
		if again := imported(t, exported).export(); !bytes.Equal(again, exported) {
			t.Fatal("its export does not import as itself")
		}
	})
}
