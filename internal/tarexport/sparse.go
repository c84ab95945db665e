package tarexport

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/content"
)

const (
	blockSize = 512 // tar's
	// extentAlignment is a disk block. GNU tar needs a multiple of its own.
	extentAlignment = 4096
	// maxExtents keeps a sparse file's map within the 1 MiB that package tar reads.
	maxExtents = 30_000
	// leavesWindow is how much of a file has its chunks listed at a time.
	leavesWindow = 16 << 30
)

// Contents are a file's bytes. Outside their extents there are only zeros.
type Contents struct {
	io.ReaderAt

	Size    int64
	extents []content.Range
}

// Bytes returns contents that have no holes.
func Bytes(data []byte) *Contents {
	return &Contents{ReaderAt: bytes.NewReader(data), Size: int64(len(data)), extents: []content.Range{{To: int64(len(data))}}}
}

// Chunks returns the contents of a version.
func Chunks(ctx context.Context, source content.Source, root content.Ref) (*Contents, error) {
	extents, err := extentsOf(ctx, source, root)
	if err != nil {
		return nil, err
	}
	reader, err := content.Open(ctx, source, root)
	return &Contents{ReaderAt: reader, Size: root.Size, extents: extents}, err
}

// File returns the first size bytes of a file, with the holes that its file system knows.
func File(file *os.File, size int64) (*Contents, error) {
	var extents []content.Range
	for end := int64(0); end < size; {
		start, err := file.Seek(end, unix.SEEK_DATA)
		if err == nil {
			end, err = file.Seek(start, unix.SEEK_HOLE)
		}
		if errors.Is(err, unix.ENXIO) || start >= size {
			break
		} else if err != nil {
			return nil, err
		}
		extents = append(extents, content.Range{From: start, To: end})
	}
	return &Contents{ReaderAt: file, Size: size, extents: coarsen(extents, size)}, nil
}

// HoleBytes adds up the holes.
func (c *Contents) HoleBytes() int64 { return c.Size - sizeOf(c.extents) }

// extentsOf returns the parts of a file outside which it has only zeros. It reads
// the file's indexes, and the chunks that are next to a hole.
func extentsOf(ctx context.Context, source content.Source, root content.Ref) ([]content.Range, error) {
	// runs holds the first and the last chunk of each run between holes.
	var runs [][2]content.Leaf
	end := int64(-1)
	for offset := int64(0); offset < root.Size; offset = max(offset+leavesWindow, end) {
		leaves, err := content.Leaves(ctx, source, root, offset, leavesWindow)
		if err != nil {
			return nil, err
		}
		for _, leaf := range leaves {
			if leaf.Offset > end {
				runs = append(runs, [2]content.Leaf{leaf})
			}
			runs[len(runs)-1][1], end = leaf, leaf.Offset+leaf.Size
		}
	}
	if len(runs) == 1 && runs[0][0].Offset == 0 && end == root.Size {
		return []content.Range{{To: root.Size}}, nil
	}
	extents, err := trim(ctx, source, runs)
	return coarsen(extents, root.Size), err
}

// trim returns the runs without the zeros that their first and last chunks have towards the holes.
func trim(ctx context.Context, source content.Source, runs [][2]content.Leaf) (extents []content.Range, err error) {
	var edges []content.Leaf
	for _, run := range runs {
		edges = append(edges, run[:]...)
	}
	var mu sync.Mutex
	data := map[int64]content.Range{} // by the chunk's offset
	err = content.FetchLeaves(ctx, source, edges, func(leaf content.Leaf, plain []byte) error {
		mu.Lock()
		defer mu.Unlock()
		data[leaf.Offset] = content.Range{
			From: leaf.Offset + leaf.Size - int64(len(bytes.TrimLeft(plain, "\x00"))),
			To:   leaf.Offset + int64(len(bytes.TrimRight(plain, "\x00"))),
		}
		return nil
	})
	for _, run := range runs {
		if extent := (content.Range{From: data[run[0].Offset].From, To: data[run[1].Offset].To}); extent.From < extent.To {
			extents = append(extents, extent)
		}
	}
	return extents, err
}

// coarsen aligns extents, and fills the smallest holes until there are at most maxExtents.
func coarsen(extents []content.Range, size int64) []content.Range {
	for leastHole := int64(1); ; leastHole *= 2 {
		var joined []content.Range
		for _, e := range extents {
			e.From, e.To = e.From/extentAlignment*extentAlignment, min(roundUp(e.To, extentAlignment), size)
			if last := len(joined) - 1; last >= 0 && e.From-joined[last].To < leastHole {
				joined[last].To = e.To
			} else {
				joined = append(joined, e)
			}
		}
		if len(joined) <= maxExtents {
			return joined
		}
	}
}

func roundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }

func sizeOf(extents []content.Range) (size int64) {
	for _, e := range extents {
		size += e.To - e.From
	}
	return size
}

// Package tar drops the PAX records of a sparse file, so they pass through it under
// another prefix of the same length.
const (
	sparsePrefix  = "GNU.sparse."
	standInPrefix = "GNU_sparse."
)

// sparseStart returns all that comes before the extents' bytes in the entry for a
// sparse file, in GNU's PAX format 1.0: the headers, and the map of the extents.
func sparseStart(h tar.Header, extents []content.Range) ([]byte, error) {
	// An empty extent at the end gives the file its size.
	extentMap := fmt.Appendf(nil, "%d\n", len(extents)+1)
	for _, e := range extents {
		extentMap = fmt.Appendf(extentMap, "%d\n%d\n", e.From, e.To-e.From)
	}
	extentMap = fmt.Appendf(extentMap, "%d\n0\n", h.Size)
	extentMap = append(extentMap, padding(int64(len(extentMap)))...)

	records := map[string]string{
		standInPrefix + "major": "1", standInPrefix + "minor": "0",
		standInPrefix + "name": h.Name, standInPrefix + "realsize": strconv.FormatInt(h.Size, 10),
	}
	standIns := len(records)
	maps.Copy(records, h.PAXRecords)
	// A tar that knows no sparse files unpacks the map and the extents under this name.
	h.Name = path.Join(path.Dir(h.Name), "GNUSparseFile.0", path.Base(h.Name))
	h.PAXRecords, h.Size = records, int64(len(extentMap))+sizeOf(extents)
	var start bytes.Buffer
	if err := tar.NewWriter(&start).WriteHeader(&h); err != nil {
		return nil, err
	}
	// Records are sorted, so the stand-ins come first. Each is "LENGTH KEY=VALUE\n".
	rest := start.Bytes()[blockSize:]
	for range standIns {
		digits, key, _ := bytes.Cut(rest, []byte(" "))
		length, err := strconv.Atoi(string(digits))
		if err != nil || !bytes.HasPrefix(key, []byte(standInPrefix)) {
			return nil, errors.New("package tar has written the records of a sparse file in an unknown order")
		}
		copy(key, sparsePrefix)
		rest = rest[length:]
	}
	return append(start.Bytes(), extentMap...), nil
}

// padding returns the zeros that fill the last block of size bytes.
func padding(size int64) []byte { return make([]byte, roundUp(size, blockSize)-size) }
