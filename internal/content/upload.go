package content

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"
)

const (
	// MaxCallChunks bounds the chunks of one call to a Store.
	MaxCallChunks = 4096
	// MaxCallBytes bounds their Cost.
	MaxCallBytes = 2 << 20

	callsInFlight = 4
	// Sending this little costs less than asking whether it is needed.
	askAbove = 16 << 10
)

// Source hands out chunks.
type Source interface {
	// Get returns the chunks that refs name, in order, or fails.
	Get(ctx context.Context, refs []Ref) ([]Chunk, error)
}

// Store keeps chunks. It takes an index only after the chunks that it lists,
// so whatever it has, it has whole.
type Store interface {
	Source
	// Has reports, in order, which of refs the store has.
	Has(ctx context.Context, refs []Ref) ([]bool, error)
	// Put stores chunks durably, in order.
	Put(ctx context.Context, chunks []Chunk) error
}

// Cost is the most bytes that the chunk r can have.
func (r Ref) Cost() int {
	if r.Level > 0 {
		return maxChildren * childSize
	}
	return int(r.Size)
}

// calls cuts refs into runs that each fit one call to a Store.
func calls(refs []Ref) (runs [][]Ref) {
	start, cost := 0, 0
	for i, ref := range refs {
		if cost += ref.Cost(); cost > MaxCallBytes || i-start == MaxCallChunks {
			runs = append(runs, refs[start:i])
			start, cost = i, ref.Cost()
		}
	}
	if start < len(refs) {
		runs = append(runs, refs[start:])
	}
	return runs
}

// File is a version of a file that can be uploaded.
type File struct {
	Manifest *Manifest
	Data     io.ReaderAt
}

// Upload sends store the chunks of files that it lacks. The number of round
// trips depends on the bytes to send, not on the number of files.
//
// A file that cannot be read, or that has changed since its manifest was made,
// does not stop the others: its error is at its index in failed.
func Upload(ctx context.Context, store Store, files []File) (failed []error, err error) {
	u := &upload{store: store, files: files, holders: map[Ref][]int{}, failed: make([]error, len(files)), lost: map[Ref]error{}}
	rows, err := u.findMissing(ctx)
	if err != nil {
		return nil, err
	}
	for _, row := range rows {
		group, ctx := errgroup.WithContext(ctx)
		group.SetLimit(callsInFlight)
		for _, run := range calls(row) {
			group.Go(func() error { return u.put(ctx, run) })
		}
		if err := group.Wait(); err != nil {
			return nil, err
		}
	}
	for i, file := range files {
		u.failed[i] = u.lost[file.Manifest.Root]
	}
	return u.failed, nil
}

type upload struct {
	store   Store
	files   []File
	holders map[Ref][]int // the files that each chunk was met in
	failed  []error

	mu   sync.Mutex
	lost map[Ref]error // chunks that could not be sent, and why
}

// findMissing walks down from the roots, and not into what the store has. It
// returns the chunks to send by level.
func (u *upload) findMissing(ctx context.Context) (rows [MaxLevel + 1][]Ref, err error) {
	var (
		next  []Ref
		total int64
	)
	meet := func(ref Ref, file int) {
		holders := u.holders[ref]
		if holders == nil {
			next = append(next, ref)
		}
		if len(holders) == 0 || holders[len(holders)-1] != file {
			u.holders[ref] = append(holders, file)
		}
	}
	for i, file := range u.files {
		if root := file.Manifest.Root; !root.IsZero() {
			meet(root, i)
			total += root.Size
		}
	}
	for len(next) > 0 {
		asked := next
		next = nil
		if total > askAbove {
			if asked, err = lacking(ctx, u.store, asked); err != nil {
				return rows, err
			}
		}
		for _, ref := range asked {
			rows[ref.Level] = append(rows[ref.Level], ref)
			for _, file := range u.holders[ref] {
				for _, child := range u.files[file].Manifest.Children(ref) {
					meet(child, file)
				}
			}
		}
	}
	return rows, nil
}

func lacking(ctx context.Context, store Store, refs []Ref) (missing []Ref, err error) {
	for run := range slices.Chunk(refs, MaxCallChunks) {
		has, err := store.Has(ctx, run)
		if err != nil {
			return nil, err
		}
		if len(has) != len(run) {
			return nil, fmt.Errorf("asked about %d chunks and heard of %d", len(run), len(has))
		}
		for i, ref := range run {
			if !has[i] {
				missing = append(missing, ref)
			}
		}
	}
	return missing, nil
}

func (u *upload) put(ctx context.Context, refs []Ref) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	chunks := make([]Chunk, 0, len(refs))
	for _, ref := range refs {
		plain, err := u.read(ref)
		if err != nil {
			u.mu.Lock()
			u.lost[ref] = err
			u.mu.Unlock()
			continue
		}
		chunks = append(chunks, Pack(ref, plain))
	}
	if len(chunks) == 0 {
		return nil
	}
	return u.store.Put(ctx, chunks)
}

// read returns a chunk from the first file that still has it.
func (u *upload) read(ref Ref) (plain []byte, err error) {
	holders := u.holders[ref]
	u.mu.Lock()
	for _, child := range u.files[holders[0]].Manifest.Children(ref) {
		if err == nil {
			err = u.lost[child]
		}
	}
	u.mu.Unlock()
	if err != nil {
		return nil, err
	}
	for _, i := range holders {
		if plain, err = u.files[i].Manifest.Read(u.files[i].Data, ref); err == nil {
			break
		}
	}
	return plain, err
}

// Save stores the file and returns its Ref.
func (f File) Save(ctx context.Context, store Store) (Ref, error) {
	failed, err := Upload(ctx, store, []File{f})
	return f.Manifest.Root, errors.Join(append(failed, err)...)
}

// Save stores the size bytes of data and returns their Ref.
func Save(ctx context.Context, store Store, data io.ReaderAt, size int64) (Ref, error) {
	manifest, err := Scan(io.NewSectionReader(data, 0, size))
	if err != nil {
		return Ref{}, err
	}
	return File{Manifest: manifest, Data: data}.Save(ctx, store)
}
