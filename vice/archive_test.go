package vice

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/kubecoda/kubecoda/cli/archive"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// item is an entry of a tar stream.
type item struct {
	tar.Header
	Data string
}

func file(name, data string) item {
	return item{tar.Header{Typeflag: tar.TypeReg, Name: name, Mode: 0o644, Size: int64(len(data))}, data}
}

func special(kind byte, name, target string) item {
	return item{Header: tar.Header{Typeflag: kind, Name: name, Linkname: target, Mode: 0o755}}
}

func tarOf(t *testing.T, items ...item) []byte {
	t.Helper()
	var stream bytes.Buffer
	w := tar.NewWriter(&stream)
	for _, item := range items {
		item.Format = tar.FormatPAX
		check(t, w.WriteHeader(&item.Header))
		must(io.WriteString(w, item.Data))(t)
	}
	check(t, w.Close())
	return stream.Bytes()
}

func itemsOf(t *testing.T, stream []byte) (items []item) {
	t.Helper()
	for r := tar.NewReader(bytes.NewReader(stream)); ; {
		h, err := r.Next()
		if errors.Is(err, io.EOF) {
			return items
		}
		check(t, err)
		items = append(items, item{*h, string(must(io.ReadAll(r))(t))})
	}
}

func (m *member) importTar(name string, stream []byte) error {
	_, err := archive.Import(m.t.Context(), m.Client, name, bytes.NewReader(stream), func(archive.Progress) {})
	return err
}

func (m *member) exportTar(name string) []byte {
	m.t.Helper()
	var stream bytes.Buffer
	must(archive.Export(m.t.Context(), m.Client, name, &stream, func(archive.Progress) {}))(m.t)
	return stream.Bytes()
}

func TestImportThenExportKeepsEverything(t *testing.T) {
	items := []item{
		special(tar.TypeDir, "./", ""), special(tar.TypeChar, "./char", ""), special(tar.TypeDir, "./d/", ""),
		file("./d/big", noise(1, 9<<20)), file("./d/\xff\n"+strings.Repeat("n", 200), "odd"), file("./empty", ""),
		special(tar.TypeFifo, "./fifo", ""), special(tar.TypeSymlink, "./link", "/etc/passwd"), special(tar.TypeDir, "./many/", ""),
	}
	for i := range 1500 {
		items = append(items, file(fmt.Sprintf("./many/%04d", i), fmt.Sprint(i)))
	}
	for i := range items {
		items[i].Uid, items[i].Gid, items[i].ModTime = 1000+i, 3_000_000_000, time.Unix(1e9+int64(i), 123456789)
	}
	items[1].Devmajor, items[1].Devminor = 10, 300
	items[2].Mode, items[2].PAXRecords = 0o3770, map[string]string{"SCHILY.xattr.user.a%3Db": "\x00\xff"}
	second := items[3]
	second.Typeflag, second.Name, second.Linkname, second.Size, second.Data = tar.TypeLink, "./second", "./d/big", 0, ""
	stream := tarOf(t, append(items, second)...)

	m := newMember(t, "a").start()
	var reported int64
	progress := must(archive.Import(t.Context(), m.Client, "v", bytes.NewReader(stream), func(p archive.Progress) {
		if reported == 0 {
			reported = p.Bytes
		}
	}))(t)
	if v := m.volume("v"); progress.Entries != int64(len(items))+1 || progress.Bytes != v.Bytes || reported >= v.Bytes || v.Conflicts > 0 {
		t.Errorf("the import came to %+v for %+v, and first reported %d bytes", progress, v, reported)
	}
	want, got := itemsOf(t, stream), itemsOf(t, m.exportTar("v"))
	if len(want) != len(got) {
		t.Fatalf("%d entries came back of %d", len(got), len(want))
	}
	for i := range want {
		if diff := cmp.Diff(want[i].Header, got[i].Header); diff != "" || want[i].Data != got[i].Data {
			t.Fatalf("%q differs: %s", want[i].Name, diff)
		}
	}
	if volumes := must(m.Volumes(t.Context()))(t); len(volumes) != 1 {
		t.Errorf("the export has left %v", volumes)
	}
	group{m}.wantIdentical()
}

func TestImportTakesTarsLiberties(t *testing.T) {
	m := newMember(t, "a").start()
	labelled := file("a/b/f", "last")
	labelled.PAXRecords = map[string]string{"SCHILY.xattr.security.selinux": "label"}
	late := special(tar.TypeDir, "a", "")
	late.Mode = 0o700
	check(t, m.importTar("v", tarOf(t, file("a/b/f", "first"), special(tar.TypeLink, "kept", "a//b/./f"), labelled, late)))
	var got []string
	for _, item := range itemsOf(t, m.exportTar("v")) {
		got = append(got, fmt.Sprintf("%s %o %s", item.Name, item.Mode, item.Data))
	}
	want := []string{"./ 777 ", "./a/ 700 ", "./a/b/ 755 ", "./a/b/f 644 last", "./kept 644 first"}
	if diff := cmp.Diff(want, got); diff != "" || m.volume("v").Conflicts > 0 {
		t.Error(diff, m.volume("v"))
	}
}

func TestImportRefuses(t *testing.T) {
	m := newMember(t, "a").start()
	whole := tarOf(t, file("f", "1"), file("g", noise(1, 2000)))
	for text, stream := range map[string][]byte{
		"entry ../f: it leaves the volume":      tarOf(t, file("../f", "x")),
		"entry d/../../f: it leaves the volume": tarOf(t, file("d/../../f", "x")),
		"entry /../f: it leaves the volume":     tarOf(t, file("/../f", "x")),
		"through l, which is a symlink":         tarOf(t, special(tar.TypeSymlink, "l", "/etc"), file("l/f", "x")),
		"target ../f: it leaves the volume":     tarOf(t, special(tar.TypeLink, "l", "../f")),
		"target f is no earlier file":           tarOf(t, special(tar.TypeLink, "l", "f")),
		"a directory has that name":             tarOf(t, file("d/f", "x"), file("d", "x")),
		"name too long":                         tarOf(t, file(strings.Repeat("n", 256), "x")),
		"after 1 entries, with no end mark":     whole[:1024],
		"entry g: unexpected EOF":               whole[:2048],
		"after 0 entries, with no end mark":     nil,
		"not a tar stream":                      []byte(noise(1, 4096)),
	} {
		wantError(t, m.importTar("v", stream), nil, text)
		if volumes := must(m.Volumes(t.Context()))(t); len(volumes) > 0 {
			t.Fatalf("a failed import has left %v", volumes)
		}
	}
	m.create("small", protocol.Settings{Capacity: 100})
	wantError(t, m.importTar("small", whole), nil, "the volume is full")
	check(t, m.importTar("v", whole))
	wantError(t, m.importTar("v", whole), nil, "import into a new or empty volume")
}

func TestExportIsOfOneMoment(t *testing.T) {
	m := newMember(t, "a").start()
	check(t, m.importTar("v", tarOf(t, file("d/f", "old"))))
	want := m.exportTar("v")
	var stream bytes.Buffer
	must(archive.Export(t.Context(), m.Client, "v", &stream, func(p archive.Progress) {
		if p.Entries == 1 {
			check(t, m.DeleteVolume(t.Context(), "v"))
		}
	}))(t)
	if !bytes.Equal(stream.Bytes(), want) {
		t.Error("the export shows what happened during it")
	}
}
