package archive

import (
	"archive/tar"
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/kubecoda/kubecoda/cli/transfer"
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tarexport"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// write writes a volume, which must not change meanwhile, as a PAX tar stream.
// Equal trees give equal streams. A stream that has failed lacks tar's end mark.
func write(ctx context.Context, vice protocol.Service, volume protocol.Volume, w io.Writer, report func(Progress)) (Progress, error) {
	buffered := bufio.NewWriterSize(w, 1<<20)
	remote := transfer.On(vice, volume)
	e := &exporter{
		volume: remote, chunks: remote.Chunks(), out: tarexport.NewWriter(buffered),
		firstNames: map[tree.ID]string{}, report: report, progress: Progress{Total: volume.Bytes},
	}
	err := e.directory(ctx, tree.Root, "./")
	if err == nil {
		err = e.out.Close()
	}
	if err == nil {
		err = buffered.Flush()
	}
	return e.progress, err
}

type exporter struct {
	volume *transfer.Volume
	chunks content.Source
	out    *tarexport.Writer
	// firstNames holds the paths of the objects so far that have several.
	firstNames map[tree.ID]string
	// small holds the next few files that are one chunk each.
	small    map[content.Ref]content.Chunk
	progress Progress
	report   func(Progress)
}

func (e *exporter) directory(ctx context.Context, id tree.ID, path string) error {
	listing, err := e.volume.List(ctx, id)
	if err != nil {
		return err
	}
	if err := e.write(tarexport.Header(listing.Dir, path)); err != nil {
		return err
	}
	entries := listing.Entries
	for i, entry := range entries {
		if entry.Kind == tree.Dir {
			err = e.directory(ctx, entry.ID, path+entry.Name+"/")
		} else if err = e.file(ctx, path+entry.Name, entries[i:]); err != nil {
			err = fmt.Errorf("%s: %w", printable.Name(path+entry.Name), err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (e *exporter) write(h *tar.Header) error {
	e.progress.Entries++
	e.report(e.progress)
	return e.out.WriteHeader(h)
}

// file writes the first of entries, which is no directory.
func (e *exporter) file(ctx context.Context, path string, entries []transfer.Entry) error {
	o := entries[0].Object
	if !tarexport.CanHold(o.Kind) {
		e.progress.Note("Left out a socket", path)
		return nil
	}
	h := tarexport.Header(o, path)
	if first, met := e.firstNames[o.ID]; met {
		h.Typeflag, h.Linkname, h.Size, h.PAXRecords = tar.TypeLink, first, 0, nil
	} else if len(o.Links) > 1 {
		e.firstNames[o.ID] = path
	}
	if h.Size > 0 && o.Content.Level > 0 {
		return e.large(ctx, h, o.Content)
	}
	if err := e.write(h); err != nil || h.Size == 0 {
		return err
	}
	plain, err := e.readSmall(ctx, entries)
	if err != nil {
		return err
	}
	e.count(len(plain))
	_, err = e.out.Write(plain)
	return err
}

// large writes a file of several chunks, as a sparse one if it has holes.
func (e *exporter) large(ctx context.Context, h *tar.Header, root content.Ref) error {
	contents, err := tarexport.Chunks(ctx, e.chunks, root)
	if err != nil {
		return err
	}
	e.progress.Entries++
	e.count(int(contents.HoleBytes()))
	contents.ReaderAt = countedAt{contents.ReaderAt, e.count}
	return e.out.WriteFile(h, contents)
}

// countedAt tells count of the bytes that are read.
type countedAt struct {
	io.ReaderAt

	count func(int)
}

func (c countedAt) ReadAt(p []byte, offset int64) (int, error) {
	n, err := c.ReaderAt.ReadAt(p, offset)
	c.count(n)
	return n, err
}

// count reports n more bytes of contents.
func (e *exporter) count(n int) {
	e.progress.Bytes += int64(n)
	e.report(e.progress)
}

// readSmall returns the bytes of the first of entries. The same call fetches
// the small files that follow it.
func (e *exporter) readSmall(ctx context.Context, entries []transfer.Entry) ([]byte, error) {
	if _, fetched := e.small[entries[0].Content]; !fetched {
		var refs []content.Ref
		cost := 0
		for _, entry := range entries {
			if ref := entry.Content; !ref.IsZero() && ref.Level == 0 {
				refs, cost = append(refs, ref), cost+ref.Cost()
			}
			if entry.Kind == tree.Dir || len(refs) == content.MaxCallChunks || cost > content.MaxCallBytes-content.MaxChunk {
				break
			}
		}
		chunks, err := e.chunks.Get(ctx, refs)
		if err != nil && len(refs) > 1 && !errors.Is(err, protocol.ErrUnavailable) {
			return e.readSmall(ctx, entries[:1]) // so that the right file is blamed
		} else if err != nil {
			return nil, err
		}
		e.small = map[content.Ref]content.Chunk{}
		for _, chunk := range chunks {
			e.small[chunk.Ref] = chunk
		}
	}
	return e.small[entries[0].Content].Unpack()
}
