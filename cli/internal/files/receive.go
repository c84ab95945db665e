package files

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/cli/transfer"
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
)

const (
	// A batch of files shares its round trips, and one sync of the disk. It ends at so many files or bytes.
	batchFiles = 512
	batchBytes = 64 << 20
	// batchesAtOnce keeps the link busy while the disk syncs. Each of their files is open.
	batchesAtOnce = 3
)

// receiver writes the regular files of a download. finish must follow.
type receiver struct {
	*tally
	root   *os.Root
	chunks content.Source
	// batches are those under way. The first fatal error ends the others.
	batches *errgroup.Group

	next  []*incoming
	bytes int64
}

// newReceiver also returns the context for add, which ends when a batch has failed.
func newReceiver(ctx context.Context, t *tally, root *os.Root, chunks content.Source) (*receiver, context.Context) {
	batches, ctx := errgroup.WithContext(ctx)
	batches.SetLimit(batchesAtOnce)
	return &receiver{tally: t, root: root, chunks: chunks, batches: batches}, ctx
}

// incoming is a file of a batch.
type incoming struct {
	item
	// name is in the receiver's root, and source in the volume.
	name, source string
	partial      *partial
	// wasBegun says that an earlier download has left the partial file.
	wasBegun bool
	// old is the file that it replaces, if that may have some of its chunks, and oldOffsets says where.
	old        *os.File
	oldOffsets map[content.Ref]int64

	// missing counts the chunks that are asked for. Once isPlanned, those are all that it lacks.
	missing   atomic.Int64
	isPlanned bool
	// counted is its part of the progress. tally.mu guards it.
	counted int64
}

// add has a file written under name, by the time that finish returns.
func (r *receiver) add(ctx context.Context, it item, name, source string) error {
	file := &incoming{item: it, name: name, source: source}
	isSame, err := r.compare(ctx, file)
	if err == nil && !isSame {
		file.partial, err = openPartial(ctx, r.root, name, it.content)
	}
	if err != nil || isSame {
		file.close()
		return err
	}
	file.wasBegun = file.partial.isResumed
	r.next, r.bytes = append(r.next, file), r.bytes+it.size
	if len(r.next) >= batchFiles || r.bytes >= batchBytes {
		r.start(ctx)
	}
	return nil
}

func (r *receiver) start(ctx context.Context) {
	batch := r.next
	r.next, r.bytes = nil, 0
	r.batches.Go(func() error { return r.receive(ctx, batch) })
}

// finish returns once all files have their names, or one batch has failed.
func (r *receiver) finish(ctx context.Context) error {
	r.start(ctx)
	return r.batches.Wait()
}

// compare looks at what has the file's name. If that has the same contents, the file is done.
func (r *receiver) compare(ctx context.Context, file *incoming) (isSame bool, _ error) {
	info, err := r.root.Lstat(file.name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return false, nil
	case err != nil:
		return false, err
	case info.IsDir():
		return false, errOtherKind(tree.File, tree.Dir)
	case !info.Mode().IsRegular() || file.content.Level == 0 && info.Size() != file.size:
		return false, nil
	}
	old, err := r.root.Open(file.name)
	if err != nil {
		return false, nil //nolint:nilerr // It can still be replaced.
	}
	manifest, err := content.ScanFile(ctx, old, info.Size(), content.Ref{}, nil)
	if err != nil {
		return false, errors.Join(ctx.Err(), old.Close())
	}
	// A file with other attributes is made anew too: it may be another's, or have names outside the target.
	if manifest.Root == file.content && modeOf(info) == file.mode && info.ModTime().UnixNano() == file.mtime {
		r.countWhole(file)
		return true, old.Close()
	}
	if manifest.Root != file.content && file.content.Level == 0 {
		return false, old.Close()
	}
	file.old, file.oldOffsets = old, map[content.Ref]int64{}
	for leaf := range manifest.Leaves() {
		file.oldOffsets[leaf.Ref] = leaf.Offset
	}
	return false, nil
}

// receive fetches a batch, and names the files that are then whole, also after a failure.
func (r *receiver) receive(ctx context.Context, batch []*incoming) error {
	defer r.release(batch)
	err := r.fetch(ctx, batch)
	if err != nil && !isFatal(err) {
		err = r.fetchSingly(ctx, batch)
	}
	var whole []*incoming
	for _, file := range batch {
		if file.isWhole() {
			whole = append(whole, file)
		}
	}
	return errors.Join(err, r.publish(whole))
}

// fetchSingly finds out which files are to blame, so that one lost chunk costs only its own file.
func (r *receiver) fetchSingly(ctx context.Context, batch []*incoming) error {
	for _, file := range batch {
		if file.isWhole() {
			continue
		}
		file.isPlanned, file.partial.isResumed = false, true
		file.missing.Store(0)
		if err := r.tolerate(file.source, r.fetch(ctx, []*incoming{file})); err != nil {
			return err
		}
	}
	return nil
}

func (file *incoming) isWhole() bool { return file.isPlanned && file.missing.Load() == 0 }

// wants are the chunks to fetch, in order, and where each belongs.
type wants struct {
	refs   []content.Ref
	places map[content.Ref][]spot
}

type spot struct {
	file   *incoming
	offset int64
}

func (r *receiver) fetch(ctx context.Context, files []*incoming) error {
	indexes, err := prefetchRoots(ctx, r.chunks, files)
	if err != nil {
		return err
	}
	wanted := &wants{places: map[content.Ref][]spot{}}
	for _, file := range files {
		for leaves, err := range content.Stretches(ctx, indexes, file.content, 0, file.size) {
			if err == nil {
				err = r.plan(ctx, file, leaves, wanted)
			}
			if err == nil && len(wanted.refs) >= content.MaxCallChunks {
				err = r.get(ctx, wanted)
			}
			if err != nil {
				return err
			}
		}
		file.isPlanned = true
	}
	return r.get(ctx, wanted)
}

// plan takes the leaves that this machine has, and adds the others to wanted.
func (r *receiver) plan(ctx context.Context, file *incoming, leaves []content.Leaf, wanted *wants) error {
	for _, leaf := range leaves {
		if err := ctx.Err(); err != nil {
			return err
		}
		if file.partial.has(leaf) {
			r.count(file, leaf.Size, 0)
			continue
		}
		if plain := file.readOld(leaf.Ref); plain != nil {
			if err := content.WriteSparse(file.partial, plain, leaf.Offset); err != nil {
				return err
			}
			r.count(file, leaf.Size, 0)
			continue
		}
		if wanted.places[leaf.Ref] == nil {
			wanted.refs = append(wanted.refs, leaf.Ref)
		}
		wanted.places[leaf.Ref] = append(wanted.places[leaf.Ref], spot{file, leaf.Offset})
		file.missing.Add(1)
	}
	return nil
}

// readOld returns a chunk from the file that is being replaced, or nil.
func (file *incoming) readOld(ref content.Ref) []byte {
	offset, found := file.oldOffsets[ref]
	if !found {
		return nil
	}
	plain, _ := content.Leaf{Ref: ref, Offset: offset}.Read(file.old) // Vice has it too.
	return plain
}

// get fetches and writes the wanted chunks, and empties the list.
func (r *receiver) get(ctx context.Context, wanted *wants) error {
	err := content.Fetch(ctx, r.chunks, wanted.refs, func(ref content.Ref, plain []byte) error {
		moved := ref.Size
		for _, at := range wanted.places[ref] {
			if err := content.WriteSparse(at.file.partial, plain, at.offset); err != nil {
				return err
			}
			at.file.missing.Add(-1)
			r.count(at.file, ref.Size, moved)
			moved = 0
		}
		return nil
	})
	wanted.refs = nil
	clear(wanted.places)
	return err
}

func (r *receiver) count(file *incoming, bytes, moved int64) {
	r.update(func(p *transfer.Progress) {
		bytes = min(bytes, file.size-file.counted)
		file.counted, p.Bytes, p.Moved = file.counted+bytes, p.Bytes+bytes, p.Moved+moved
	})
}

// countWhole counts a file that is done, with its holes.
func (r *receiver) countWhole(file *incoming) {
	r.count(file, file.size, 0)
	r.countEntry()
}

// publish gives whole files their attributes and, once they are on the disk, their names.
func (r *receiver) publish(files []*incoming) error {
	var ready []*incoming
	for _, file := range files {
		err := file.partial.Truncate(file.size)
		if err == nil {
			err = setAttributes(r.root, file.partial.name, file.item)
		}
		if err == nil {
			ready = append(ready, file)
		} else if err := r.tolerate(file.source, err); err != nil {
			return err
		}
	}
	if err := syncAll(ready); err != nil {
		return err
	}
	for _, file := range ready {
		err := r.root.Rename(file.partial.name, file.name)
		if err == nil {
			file.close()
			r.countWhole(file)
		} else if err := r.tolerate(file.source, err); err != nil {
			return err
		}
	}
	return nil
}

// syncAll puts files on the disk. For many, one sync of the file system is far quicker than one for each.
func syncAll(files []*incoming) error {
	const few = 16
	if len(files) > few {
		return unix.Syncfs(int(files[0].partial.Fd()))
	}
	for _, file := range files {
		if err := file.partial.Sync(); err != nil {
			return err
		}
	}
	return nil
}

// release closes what is left of a batch. It keeps the partial files that the next download can go on with.
func (r *receiver) release(batch []*incoming) {
	for _, file := range batch {
		if file.partial != nil && file.counted == 0 && !file.wasBegun {
			_ = r.root.Remove(file.partial.name) // It holds nothing.
		}
		file.close()
	}
}

func (file *incoming) close() {
	if file.old != nil {
		_ = file.old.Close() // It was only read.
	}
	if file.partial != nil {
		_ = file.partial.Close() // It is synced, or will be checked.
	}
	file.old, file.partial = nil, nil
}

// prefetched is a Source that has some indexes at hand.
type prefetched struct {
	content.Source
	indexes map[content.Ref]content.Chunk
}

// prefetchRoots saves each file of several chunks a round trip of its own.
func prefetchRoots(ctx context.Context, source content.Source, files []*incoming) (content.Source, error) {
	var roots []content.Ref
	for _, file := range files {
		if file.content.Level > 0 {
			roots = append(roots, file.content)
		}
	}
	var mu sync.Mutex
	p := prefetched{source, map[content.Ref]content.Chunk{}}
	return p, content.Fetch(ctx, source, roots, func(ref content.Ref, plain []byte) error {
		mu.Lock()
		defer mu.Unlock()
		p.indexes[ref] = content.Loose(ref, plain)
		return nil
	})
}

func (p prefetched) Get(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	chunks := make([]content.Chunk, len(refs))
	for i, ref := range refs {
		chunks[i] = content.Chunk{Ref: ref, Packed: p.indexes[ref].Packed}
	}
	return chunks, content.Complete(ctx, p.Source, chunks)
}
