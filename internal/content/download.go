package content

import (
	"bytes"
	"context"
	"fmt"
	"io"

	"golang.org/x/sync/errgroup"
)

// Download writes the file root to out, which must read as zeros: runs of
// zeros are skipped, so sparse files stay sparse. Chunks that old has are
// copied from it; old may be the zero File.
func Download(ctx context.Context, source Source, root Ref, out io.WriterAt, old File) error {
	leaves, err := leavesOf(ctx, source, root, old.Manifest)
	if err != nil {
		return err
	}
	var (
		distinct []Ref
		places   = map[Ref][]int64{}
		offset   int64
	)
	for _, leaf := range leaves {
		if places[leaf] == nil {
			distinct = append(distinct, leaf)
		}
		places[leaf] = append(places[leaf], offset)
		offset += leaf.Size
	}
	write := func(ref Ref, plain []byte) error {
		if allZeros(plain) {
			return nil
		}
		for _, offset := range places[ref] {
			if _, err := out.WriteAt(plain, offset); err != nil {
				return err
			}
		}
		return nil
	}

	var needed []Ref
	for _, ref := range distinct {
		if old.Manifest.Has(ref) {
			if plain, err := old.Manifest.Read(old.Data, ref); err == nil {
				if err := write(ref, plain); err != nil {
					return err
				}
				continue
			}
		}
		needed = append(needed, ref)
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(callsInFlight)
	for _, run := range calls(needed) {
		group.Go(func() error { return get(ctx, source, run, write) })
	}
	return group.Wait()
}

var zeros [MaxChunk]byte

func allZeros(plain []byte) bool { return bytes.Equal(plain, zeros[:len(plain)]) }

// get fetches refs in one call and hands each checked chunk to use, in order.
func get(ctx context.Context, source Source, refs []Ref, use func(Ref, []byte) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	chunks, err := source.Get(ctx, refs)
	if err != nil {
		return err
	}
	if len(chunks) != len(refs) {
		return fmt.Errorf("asked for %d chunks and got %d", len(refs), len(chunks))
	}
	for i, ref := range refs {
		plain, err := Chunk{Ref: ref, Packed: chunks[i].Packed}.Unpack()
		if err != nil {
			return err
		}
		if err := use(ref, plain); err != nil {
			return err
		}
	}
	return nil
}

// leavesOf lists a file's chunks of bytes in order, fetching the indexes that
// known lacks.
func leavesOf(ctx context.Context, source Source, root Ref, known *Manifest) ([]Ref, error) {
	if root.IsZero() {
		return nil, nil
	}
	row := []Ref{root}
	for range root.Level {
		var needed []Ref
		children := map[Ref][]Ref{}
		for _, ref := range row {
			if _, met := children[ref]; met {
				continue
			}
			if children[ref] = nil; known.Has(ref) {
				children[ref] = known.Children(ref)
			} else {
				needed = append(needed, ref)
			}
		}
		for _, run := range calls(needed) {
			err := get(ctx, source, run, func(ref Ref, plain []byte) (err error) {
				children[ref], err = decodeIndex(ref, plain)
				return err
			})
			if err != nil {
				return nil, err
			}
		}
		var below []Ref
		for _, ref := range row {
			below = append(below, children[ref]...)
			if int64(len(below)) > root.Size/minChunk+1 {
				return nil, fmt.Errorf("%w %s: too many chunks for %d bytes", ErrCorrupt, root.Hash, root.Size)
			}
		}
		row = below
	}
	return row, nil
}
