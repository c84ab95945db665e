package tarexport

import (
	"archive/tar"
	"bytes"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestHolesStayOutOfArchives(t *testing.T) {
	const size = 8<<20 + 1
	for _, offsets := range [][]int64{nil, {0}, {size - 1}, {5000, 4 << 20}} {
		plain, file := make([]byte, size), must(os.Create(filepath.Join(t.TempDir(), "f")))
		t.Cleanup(func() { must(0, file.Close()) })
		must(0, file.Truncate(size))
		for _, offset := range offsets {
			plain[offset] = 'x'
			must(file.WriteAt([]byte{'x'}, offset))
		}
		var chunks content.Memory
		root := must(content.Save(t.Context(), &chunks, bytes.NewReader(plain), size))

		var archive bytes.Buffer
		w := NewWriter(&archive)
		all := []*Contents{must(File(file, size)), must(Chunks(t.Context(), &chunks, root))}
		for _, contents := range all {
			must(0, w.Add(tree.Object{Kind: tree.File}, []string{"d/f", "link"}, contents))
		}
		if must(0, w.Close()); archive.Len() > size/16 {
			t.Errorf("with data at %v the archive has %d bytes", offsets, archive.Len())
		}
		r := tar.NewReader(&archive)
		for range all {
			if h := must(r.Next()); h.Name != "d/f" || !bytes.Equal(must(io.ReadAll(r)), plain) || must(r.Next()).Linkname != "d/f" {
				t.Errorf("with data at %v, %s reads back otherwise", offsets, h.Name)
			}
		}
	}
}

func TestSmallestHolesAreFilledWhenThereAreTooMany(t *testing.T) {
	var extents []content.Range
	for i := range int64(maxExtents) {
		extents = append(extents, content.Range{From: i << 20, To: i<<20 + 1}, content.Range{From: i<<20 + 8192, To: i<<20 + 8193})
	}
	if got := coarsen(extents, 1<<40); len(got) != maxExtents || sizeOf(got) != maxExtents*3*extentAlignment {
		t.Errorf("%d extents are left, with %d bytes", len(got), sizeOf(got))
	}
}
