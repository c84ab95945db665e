// Package stream lets programs read a file that is not cached, by fetching the chunks
// that they ask for. The rest follows in the background, and the readers then move to
// the cached copy.
package stream

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/fetch"
	"github.com/kubecoda/kubecoda/venus/internal/follow"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
	"github.com/kubecoda/kubecoda/venus/internal/mountstate"
	"github.com/kubecoda/kubecoda/venus/internal/remote"
	"github.com/kubecoda/kubecoda/venus/internal/space"
	"github.com/kubecoda/kubecoda/venus/internal/usage"
	"github.com/kubecoda/kubecoda/venus/internal/window"
)

const (
	// streamAbove is the size from which a reader does not wait for the whole file.
	streamAbove = 8 << 20
	// maxStreams bounds the memory of a volume's streams. Further readers wait.
	maxStreams = 16
	// firstRead is what an open fetches, so that it fails if a read would.
	firstRead = 128 << 10
	// outageRetry is how often a read tries again while Vice cannot be reached.
	outageRetry = 100 * time.Millisecond
)

// OpenFiles are the files that programs have open on blobs. A Node is open as a stream or
// on a blob, never both: whoever opens its blob must call Table.End, and takes the handles over.
// The methods are called with the volume's lock held.
type OpenFiles interface {
	// IsOpen reports whether node is open on a blob.
	IsOpen(node cache.Node) bool
	// OpenCopy opens the cached copy of node in the place of its stream.
	OpenCopy(node cache.Node) error
	// ReleaseReader ends a handle that has been taken over from a stream.
	ReleaseReader(node cache.Node) error
}

// Config is what a Table works with.
type Config struct {
	ID       tree.ID
	DB       *kv.DB
	Meta     *metadata.Store
	Mount    *mountstate.Mount
	Remote   *remote.Caller
	Follower *follow.Follower
	Fetcher  *fetch.Fetcher
	Uses     *usage.Tracker
	Space    *space.Space
	Files    OpenFiles
	Logger   *slog.Logger
	// Patience is how long after its last read a reader waits for an outage to end.
	Patience time.Duration
}

// Table has the streams of one volume. The volume's lock guards it.
type Table struct {
	config  Config
	meta    *metadata.Store
	streams map[cache.Node]*stream
}

// New returns a Table with no streams.
func New(config Config) *Table {
	return &Table{config: config, meta: config.Meta, streams: map[cache.Node]*stream{}}
}

// ErrNoStream says that a Node is not open as a stream, or is no longer.
var ErrNoStream = errors.New("the file is not being streamed")

// Object returns the file as the readers of a Node's stream have it. The caller holds
// the lock, if only to read.
func (t *Table) Object(node cache.Node) (o tree.Object, isStream bool) {
	if s := t.streams[node]; s != nil {
		return s.object, true
	}
	return o, false
}

// Has reports whether a Node is open as a stream. The caller holds the lock, if only to read.
func (t *Table) Has(node cache.Node) bool { return t.streams[node] != nil }

// streamRows holds, by Node, the version that each stream reads.
const streamRows kv.Table[tree.Object] = 'W'

// stream is a file that programs read although it is not cached. When its Node is
// opened on a blob, its handles become handles of that. The lock guards it.
type stream struct {
	node cache.Node
	// object is the file as these readers have it.
	object  tree.Object
	handles int
	// pages tells its contents in the page cache from those of any blob.
	pages  uint64
	window *window.Window

	// ctx ends when the last handle has gone.
	ctx context.Context
	end context.CancelFunc
	// served counts the bytes that have been read, and reading the reads under way.
	served, reading int64
	// stalled is when a read last had to wait.
	opened, lastRead, stalled time.Time
	// reviewing is held while object is compared with a newer version.
	reviewing sync.Mutex
	// finishing is held while what has been kept becomes the file's copy.
	finishing sync.Mutex
	collector *fetch.Collector
}

func (t *Table) newStream(node cache.Node, o tree.Object) *stream {
	s := &stream{node: node, object: o, pages: 1<<63 | rand.Uint64(), opened: time.Now(), lastRead: time.Now()}
	s.collector = t.config.Fetcher.NewCollector()
	s.ctx, s.end = context.WithCancel(t.config.Remote.Lifetime())
	s.window = window.New(s.ctx, func(ctx context.Context, use func(context.Context, content.Source) error) error {
		return t.config.Fetcher.WithChunks(ctx, func(ctx context.Context, chunks content.Source) error { return use(ctx, s.collector.Source(chunks)) })
	}, func(version content.Ref, leaf content.Leaf, plain []byte) {
		_ = s.collector.Keep(version, leaf, plain) // or else it is fetched again when it is needed
	})
	t.streams[node] = s
	return s
}

// Open adds a handle to the stream of a file that has no copy, unless the file is not to
// be read as one. pages tells the stream's contents from those of any blob. noFollow is
// O_NOFOLLOW, with which SQLite opens its files. lacksRoom says that a fetch has found no room for it.
func (t *Table) Open(ctx context.Context, node cache.Node, noFollow, lacksRoom bool) (pages uint64, isOpen bool, err error) {
	room, isDraining, isConnected := t.config.Space.Report(), t.config.Space.IsDraining(), t.config.Remote.Uplink.IsConnected()
	var (
		o tree.Object
		s *stream
	)
	t.meta.Lock()
	err = t.meta.View(func(c *cache.Cache) error {
		if e := c.ByNode(node); e != nil && !e.Copy.Exists() && !t.config.Files.IsOpen(node) && !t.isOutdated(c, node) {
			o, s = e.View(), t.streams[node]
		}
		return nil
	})
	size := o.Content.Size
	// It takes a blob to keep a database's files a set.
	needsBlob := noFollow && protocol.IsWholePages(size)
	isWorthIt := size > streamAbove && len(t.streams) < maxStreams && !needsBlob
	isTooLarge := lacksRoom || size > room.Limit || size > max(room.Room, 0) && !isDraining
	isNew := err == nil && s == nil && isConnected && (isWorthIt || isTooLarge)
	if isNew {
		if err = t.record(node, &o); err == nil {
			s = t.newStream(node, o)
		}
	}
	if s != nil {
		s.handles++
		t.config.Uses.NoteOpen(node)
	}
	t.meta.Unlock()
	if s == nil {
		return 0, false, err
	}
	if isNew {
		t.startKeeping(s)
		go t.tend(s)
	}
	if err = s.window.Load(ctx, o.Content, firstRead); err != nil && s.ctx.Err() == nil {
		return 0, false, errors.Join(err, t.undoOpen(node))
	}
	return s.pages, true, nil
}

// undoOpen ends the handle of an open that has failed. A blob may have taken it over meanwhile.
func (t *Table) undoOpen(node cache.Node) error {
	t.meta.Lock()
	defer t.meta.Unlock()
	if t.config.Files.IsOpen(node) {
		return t.config.Files.ReleaseReader(node)
	}
	return t.Release(node)
}

// record writes down what a stream reads, or with nil that it has ended.
func (t *Table) record(node cache.Node, o *tree.Object) error {
	return t.config.DB.Update(metadata.Scope(t.config.ID), func(tx *kv.Tx) error {
		if key := kv.Number(uint64(node)); o != nil {
			streamRows.Put(tx, key, *o)
		} else {
			streamRows.Delete(tx, key)
		}
		return nil
	})
}

// Release ends a handle of a stream. The caller holds the lock.
func (t *Table) Release(node cache.Node) error {
	s := t.streams[node]
	if s == nil {
		return syscall.EBADF
	}
	if s.handles--; s.handles == 0 {
		t.End(node)
	}
	return nil
}

// End ends the stream of a Node, if it has one, and returns the handles that it
// still had. The caller holds the lock.
func (t *Table) End(node cache.Node) (handles int) {
	s := t.streams[node]
	if s == nil {
		return 0
	}
	delete(t.streams, node)
	s.end()
	if err := t.record(node, nil); err != nil {
		t.config.Logger.Error("cannot note the end of a stream", "error", err)
	}
	return s.handles
}

// EndAll ends every stream. The caller holds the lock.
func (t *Table) EndAll() {
	for node := range t.streams {
		t.End(node)
	}
}

// Resume takes up a handle of the last process, if it is a stream's, which it reports.
func (t *Table) Resume(c *cache.Cache, node cache.Node) bool {
	o, isStream := streamRows.Get(c.Tx(), kv.Number(uint64(node)))
	if isStream && t.streams[node] == nil {
		t.newStream(node, o)
	}
	if isStream {
		t.streams[node].handles++
	}
	return isStream
}

// Start lets the streams that have been resumed go on, and forgets the others.
func (t *Table) Start() error {
	return t.meta.Write(func(c *cache.Cache) error {
		for key := range streamRows.Scan(c.Tx(), nil, nil) {
			if s := t.streams[cache.Node(kv.NumberOf(key))]; s != nil {
				go t.tend(s)
			} else {
				streamRows.Delete(c.Tx(), key)
			}
		}
		return nil
	})
}

// Read reads from a stream. It is short only at the file's end.
func (t *Table) Read(ctx context.Context, node cache.Node, p []byte, offset int64) (n int, err error) {
	s := t.streamOf(node)
	if s == nil {
		return 0, ErrNoStream
	}
	t.meta.Lock()
	o, lastRead, started := s.object, s.lastRead, time.Now()
	s.reading++
	t.meta.Unlock()
	err = t.config.Fetcher.AwaitVice(ctx, o.ID, func() error {
		// Programs take a failed read much worse than a failed open, so a short outage is sat out.
		for {
			n, err = s.window.ReadAt(ctx, o.Content, p, offset)
			if !errors.Is(err, protocol.ErrUnavailable) || time.Since(lastRead) > t.config.Patience {
				return err
			}
			select {
			case <-time.After(outageRetry):
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	})
	t.meta.Lock()
	if s.reading--; time.Since(started) > stallAbove {
		s.stalled = time.Now()
	}
	if err != nil && t.config.Files.IsOpen(node) { // it has got a blob meanwhile
		t.meta.Unlock()
		return 0, ErrNoStream
	}
	isAllRead := s.served < o.Content.Size && s.served+int64(n) >= o.Content.Size
	if s.served += int64(n); err == nil {
		s.lastRead = time.Now()
	}
	t.meta.Unlock()
	if isAllRead { // what a program has read to its end is cached from that moment
		t.finish(s)
	}
	return n, err
}

// Seek finds the next data or hole, as lseek does. A stream has no holes.
func (t *Table) Seek(node cache.Node, offset int64, whence int) (int64, error) {
	t.meta.RLock()
	defer t.meta.RUnlock()
	switch s := t.streams[node]; {
	case s == nil:
		return 0, ErrNoStream
	case offset < 0 || offset >= s.object.Content.Size:
		return 0, syscall.ENXIO
	case whence == unix.SEEK_HOLE:
		return s.object.Content.Size, nil
	default:
		return offset, nil
	}
}

// ErrOutdated stops an open of a Node whose readers have an older version. Call Review,
// and try again.
var ErrOutdated = errors.New("a stream is behind its file")

func (t *Table) isOutdated(c *cache.Cache, node cache.Node) bool {
	s, e := t.streams[node], c.ByNode(node)
	return s != nil && (e == nil || e.View().Content != s.object.Content)
}

// Check must precede each open of a Node's blob. If the Node is a stream whose file has
// only a stale copy, it returns the file, which must be fetched first. The caller holds the lock.
func (t *Table) Check(node cache.Node) (wanted tree.ID, err error) {
	if t.streams[node] == nil {
		return wanted, nil
	}
	err = t.meta.View(func(c *cache.Cache) error {
		switch e := c.ByNode(node); {
		case e == nil:
			return syscall.ESTALE // the kernel looks the name up again
		case t.isOutdated(c, node):
			return ErrOutdated
		case e.IsStale(): // an earlier download has ended; these readers must not fall back on it
			wanted = e.ID()
		}
		return nil
	})
	return wanted, err
}

// streamOf returns the stream that node is open as, or nil. It takes the volume's lock.
func (t *Table) streamOf(node cache.Node) *stream {
	t.meta.RLock()
	defer t.meta.RUnlock()
	return t.streams[node]
}

// Review deals with a new version of a file that is streamed. Its readers
// follow if that only adds to theirs. Otherwise they keep theirs, and the Node.
func (t *Table) Review(ctx context.Context, node cache.Node) error {
	s := t.streamOf(node)
	if s == nil {
		return nil
	}
	s.reviewing.Lock()
	defer s.reviewing.Unlock()
	var have, want tree.Object
	err := t.config.Remote.WhileOpen(func() error {
		return t.meta.Read(func(c *cache.Cache) error {
			if have, want = s.object, s.object; c.ByNode(node) != nil {
				want = c.ByNode(node).View()
			}
			return nil
		})
	})
	if err != nil || have.Content == want.Content {
		return err
	}
	s.collector.Stop()
	follows := t.config.Fetcher.IsExtension(ctx, have.Content, want.Content)
	if err := ctx.Err(); err != nil {
		return err
	}
	decide := func(c *cache.Cache) {
		switch e := c.ByNode(node); {
		case e == nil || t.streams[node] != s:
		case follows:
			s.object = want
			streamRows.Put(c.Tx(), kv.Number(uint64(node)), want)
			t.config.Mount.Tell(cache.Invalidation{Nodes: []cache.Placed{{Node: node}}})
		default:
			c.Watch()
			c.Renumber(e, have)
		}
	}
	return t.config.Remote.WhileOpen(func() error {
		return t.meta.Write(func(c *cache.Cache) error {
			decide(c)
			return nil
		})
	})
}

// Advance has the readers of a stream go on with the file's current version, whatever that has
// changed. It is for a program that has locked the file, and does nothing to any other Node.
func (t *Table) Advance(node cache.Node) error {
	s := t.streamOf(node)
	if s == nil {
		return nil
	}
	s.reviewing.Lock()
	defer s.reviewing.Unlock()
	s.collector.Stop()
	return t.meta.Write(func(c *cache.Cache) error {
		if current := c.Object(s.object.ID); t.streams[node] == s && current.Exists() {
			s.object = current
			streamRows.Put(c.Tx(), kv.Number(uint64(node)), current)
			t.config.Mount.Invalidate(c, cache.Invalidation{Pages: []cache.Node{node}})
		}
		return nil
	})
}
