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
	// Sending this little costs less than asking whether it is needed.
	askAbove = 16 << 10
	// leastAsked is how many chunks a call asks about even on the slowest link.
	leastAsked = 256
	// indexAfter is how many bytes are sent before the indexes that list them. An
	// upload that starts again need not look below those.
	indexAfter = 16 << 20
	// mostRemembered bounds what an upload knows of earlier chunks. It asks again about the rest.
	mostRemembered = 1 << 14
)

// ErrChanged reports a file that no longer holds the bytes of its manifest.
var ErrChanged = errors.New("the file changed while it was being read")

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
	return UploadInTurn(ctx, store, files, nil)
}

// UploadInTurn is Upload for one of a line. It ends the turn as early as it can, or else leaves that to the caller.
func UploadInTurn(ctx context.Context, store Store, files []File, turn *Turn) (failed []error, err error) {
	turn.take()
	failed = make([]error, len(files))
	var roots []part
	for i, file := range files {
		if !file.Manifest.Root.IsZero() {
			roots = append(roots, part{Leaf{Ref: file.Manifest.Root}, i})
		}
	}
	for len(roots) > 0 {
		u := &upload{store: store, files: files, turn: turn, failed: failed, done: map[Ref]bool{}, lost: map[Ref]bool{}}
		if err := u.run(ctx, roots); err != nil {
			return nil, err
		}
		// These were to get a chunk from a file that has failed.
		roots = slices.DeleteFunc(roots, func(root part) bool { return !u.lost[root.Ref] || failed[root.file] != nil })
	}
	return failed, nil
}

// part is a chunk of one of an upload's files.
type part struct {
	Leaf
	file int
}

func refsOf(parts []part) []Ref {
	refs := make([]Ref, len(parts))
	for i, p := range parts {
		refs[i] = p.Ref
	}
	return refs
}

// upload walks down from the roots, and not into what the store has. It asks
// about chunks while earlier ones are on their way.
type upload struct {
	store Store
	files []File
	turn  *Turn
	asks  bool
	calls *errgroup.Group

	// done are the chunks that the store has, or that are sure to be sent.
	done map[Ref]bool
	// leaves and indexes wait for a call, and unlisted counts the bytes since indexes last went.
	leaves, indexes []part
	unlisted        int64
	// underWay are closed as the calls end that no index has waited for yet.
	underWay []chan struct{}

	mu     sync.Mutex
	failed []error
	lost   map[Ref]bool // chunks that could not be sent
}

func (u *upload) run(ctx context.Context, roots []part) error {
	var total int64
	for _, root := range roots {
		total += root.Size
	}
	u.asks = total > askAbove
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	u.calls, ctx = errgroup.WithContext(ctx)
	u.calls.SetLimit(PaceOf(u.store, true).Calls)
	err := u.walk(ctx, roots)
	if err == nil {
		u.sendAll(ctx)
		if u.turn.hasBegun() {
			u.turn.End()
		}
	} else if ctx.Err() == nil {
		cancel()
		_ = u.calls.Wait() // they fail for being cancelled
		return err
	}
	if failure := u.calls.Wait(); failure != nil {
		return failure
	}
	return err
}

// askedAtOnce is how many chunks one call asks about.
func (u *upload) askedAtOnce() int {
	return min(max(PaceOf(u.store, true).CallBytes/childSize, leastAsked), MaxCallChunks)
}

// walk sees to it that parts, and all below them, are sent.
func (u *upload) walk(ctx context.Context, parts []part) error {
	for len(parts) > 0 {
		n := min(len(parts), u.askedAtOnce())
		missing, err := u.lacking(ctx, parts[:n])
		if err != nil {
			return err
		}
		parts = parts[n:]
		var leaves, indexes []part
		for _, p := range missing {
			if p.Level > 0 {
				indexes = append(indexes, p)
			} else {
				leaves = append(leaves, p)
			}
		}
		// The leaves keep the link busy while it asks about what is below the indexes. If
		// another upload does that, they go last, and keep it busy while the indexes wait.
		if len(indexes) == 0 || u.turn.hasBegun() {
			u.sendLeaves(ctx, leaves)
			leaves = nil
		}
		if err := u.walkBelow(ctx, indexes); err != nil {
			return err
		}
		if len(leaves) > 0 {
			u.sendAll(ctx)
			u.sendLeaves(ctx, leaves)
		}
	}
	return ctx.Err()
}

func (u *upload) walkBelow(ctx context.Context, indexes []part) error {
	for len(indexes) > 0 {
		var children []part
		n := 0
		for ; n < len(indexes) && len(children) < u.askedAtOnce()/2; n++ {
			index := indexes[n]
			refs, err := u.files[index.file].Manifest.children(ctx, index.Ref)
			if err != nil {
				u.lose(index, err)
			}
			for _, child := range placed(refs, index.Offset) {
				children = append(children, part{child, index.file})
			}
		}
		if err := u.walk(ctx, children); err != nil {
			return err
		}
		for _, index := range indexes[:n] {
			if !u.done[index.Ref] {
				u.indexes, u.done[index.Ref] = append(u.indexes, index), true
			}
		}
		if indexes = indexes[n:]; u.unlisted >= indexAfter {
			if u.sendAll(ctx); len(u.done) > mostRemembered {
				clear(u.done)
			}
		}
	}
	return nil
}

// lacking returns those of parts that must be sent, each once.
func (u *upload) lacking(ctx context.Context, parts []part) (missing []part, err error) {
	met := map[Ref]bool{}
	for _, p := range parts {
		if !u.done[p.Ref] && !met[p.Ref] {
			missing, met[p.Ref] = append(missing, p), true
		}
	}
	if !u.asks || len(missing) == 0 {
		return missing, nil
	}
	has, err := u.store.Has(ctx, refsOf(missing))
	if err != nil {
		return nil, err
	}
	if len(has) != len(missing) {
		return nil, fmt.Errorf("asked about %d chunks and heard of %d", len(missing), len(has))
	}
	for i, p := range missing {
		u.done[p.Ref] = has[i]
	}
	return slices.DeleteFunc(missing, func(p part) bool { return u.done[p.Ref] }), nil
}

// sendLeaves adds to the waiting leaves, and starts a call for each run that fills one.
func (u *upload) sendLeaves(ctx context.Context, leaves []part) {
	for _, p := range leaves {
		if !u.done[p.Ref] {
			u.leaves, u.done[p.Ref] = append(u.leaves, p), true
		}
	}
	for refs := refsOf(u.leaves); ; {
		n := PaceOf(u.store, true).fit(refs)
		if n == len(refs) {
			return
		}
		if !u.turn.hasBegun() && u.turn.await(ctx) == nil {
			continue // the pace has changed meanwhile
		}
		u.send(ctx, u.leaves[:n], nil)
		u.leaves, refs = u.leaves[n:], refs[n:]
	}
}

// sendAll starts the calls for all that waits. Indexes follow what they list.
func (u *upload) sendAll(ctx context.Context) {
	rest := slices.Concat(u.leaves, u.indexes)
	if len(u.leaves) > 0 && (len(u.underWay) > 0 || len(u.indexes) == 0) {
		u.send(ctx, u.leaves, nil)
		rest = u.indexes
	}
	for refs := refsOf(rest); len(rest) > 0; {
		n := PaceOf(u.store, true).fit(refs)
		earlier := u.underWay
		u.underWay = nil
		u.send(ctx, rest[:n], earlier)
		rest, refs = rest[n:], refs[n:]
	}
	u.leaves, u.indexes, u.unlisted = nil, nil, 0
}

// send starts a call that puts parts once the earlier calls have ended.
func (u *upload) send(ctx context.Context, parts []part, earlier []chan struct{}) {
	_ = u.turn.await(ctx) // the call meets the error
	ended := make(chan struct{})
	u.underWay = append(u.underWay, ended)
	for _, p := range parts {
		u.unlisted += int64(p.Cost())
	}
	u.calls.Go(func() error {
		for _, call := range earlier {
			select {
			case <-call:
			case <-ctx.Done():
			}
		}
		err := u.put(ctx, parts)
		if err == nil {
			close(ended)
		}
		return err
	})
}

func (u *upload) put(ctx context.Context, parts []part) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	packer := packer{bundleBelow: PaceOf(u.store, true).BundleBelow}
	chunks := make([]Chunk, 0, len(parts))
	for _, p := range parts {
		if chunk := u.read(ctx, p); chunk.Packed != nil {
			chunks = append(chunks, packer.pack(chunk))
		}
	}
	if len(chunks) == 0 {
		return nil
	}
	return u.store.Put(ctx, chunks)
}

// read returns a loose chunk, which has no bytes if it is lost.
func (u *upload) read(ctx context.Context, p part) Chunk {
	file := u.files[p.file]
	if p.Level == 0 {
		chunk, err := p.ReadLoose(file.Data)
		if err != nil {
			u.lose(p, err)
		}
		return chunk
	}
	children, err := file.Manifest.children(ctx, p.Ref)
	if err != nil {
		u.lose(p, err)
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.lost[p.Ref] || slices.ContainsFunc(children, func(child Ref) bool { return u.lost[child] }) {
		u.lost[p.Ref] = true
		return Chunk{}
	}
	return Loose(p.Ref, encodeIndex(children))
}

// lose blames the file of a chunk that cannot be sent.
func (u *upload) lose(p part, err error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.lost[p.Ref], u.failed[p.file] = true, err
}

// Read returns the leaf's bytes. It fails with ErrChanged if file no longer has them.
func (l Leaf) Read(file io.ReaderAt) ([]byte, error) {
	chunk, err := l.ReadLoose(file)
	plain, _ := chunk.IfLoose()
	return plain, err
}

// ReadLoose is Read and Loose, without a copy between them.
func (l Leaf) ReadLoose(file io.ReaderAt) (Chunk, error) {
	packed := make([]byte, 1+l.Size)
	packed[0] = encodingRaw
	n, err := file.ReadAt(packed[1:], l.Offset)
	if err != nil && !errors.Is(err, io.EOF) {
		return Chunk{}, fmt.Errorf("reading chunk %s: %w", l.Hash, err)
	}
	if !l.Matches(packed[1 : 1+n]) {
		return Chunk{}, ErrChanged
	}
	return Chunk{Ref: l.Ref, Packed: packed}, nil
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
