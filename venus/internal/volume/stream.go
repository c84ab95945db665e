package volume

import (
	"context"
	"errors"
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
	"github.com/kubecoda/kubecoda/venus/internal/window"
)

const (
	// streamAbove is the size from which a reader does not wait for the whole file.
	streamAbove = 8 << 20
	// maxStreams bounds the memory of a volume's streams. Further readers wait.
	maxStreams = 16
	// firstRead is what an open fetches, so that it fails if a read would.
	firstRead = 128 << 10
)

// streamRows holds, by Node, the version that each stream reads.
const streamRows kv.Table[tree.Object] = 'W'

// stream is a file that programs read although it is not cached. When its Node is
// opened on a blob, its handles become handles of that. v.mu guards it.
type stream struct {
	node Node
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
	keeping   keeping
}

func (s *stream) handle() Opened {
	s.handles++
	return Opened{Blob: s.pages, Descriptor: NoDescriptor}
}

// NoDescriptor is the Descriptor of a file that must be read through Read.
const NoDescriptor = -1

func (v *Volume) newStream(node Node, o tree.Object) *stream {
	s := &stream{node: node, object: o, pages: 1<<63 | rand.Uint64(), opened: time.Now(), lastRead: time.Now()}
	s.ctx, s.end = context.WithCancel(v.lifetime)
	s.window = window.New(s.ctx, func(ctx context.Context, use func(context.Context, content.Source) error) error {
		return v.withChunks(ctx, func(ctx context.Context, chunks content.Source) error { return use(ctx, s.keeping.source(v, chunks)) })
	}, func(version content.Ref, leaf content.Leaf, plain []byte) {
		_ = s.keeping.keep(v, version, leaf, plain) // or else it is fetched again when it is needed
	})
	v.streams[node] = s
	return s
}

// openMissing opens a file that has no copy as a stream, if that suits. Otherwise it
// fetches the file, or finds that something has changed, and the caller tries again.
func (v *Volume) openMissing(ctx context.Context, node Node, file tree.ID, access Access) (opened Opened, isOpen bool, err error) {
	var s *stream
	defer v.noteMiss(file)()
	err = v.serveMiss(ctx, file, func() (err error) {
		if !access.Write {
			s, opened, err = v.openStream(ctx, node, access)
		}
		if s == nil && err == nil {
			return v.fetch(ctx, file)
		}
		return err
	})
	return opened, s != nil && err == nil, err
}

// openStream returns no stream if the file is not to be read as one.
func (v *Volume) openStream(ctx context.Context, node Node, access Access) (s *stream, opened Opened, err error) {
	room, isDraining, isConnected := v.config.Space.Report(), v.config.Space.IsDraining(), v.config.Uplink.IsConnected()
	var o tree.Object
	v.mu.Lock()
	err = v.view(func(c *cache.Cache) error {
		if e := c.ByNode(node); e != nil && !e.Copy.Exists() && v.files[node] == nil && !v.isStreamOutdated(c, node) {
			o, s = e.View(), v.streams[node]
		}
		return nil
	})
	size := o.Content.Size
	// It takes a blob to give a lock's holder the latest version, or to keep a database's files a set.
	needsBlob := v.totals.Volume.Settings.Locks == protocol.ClusterLocks || access.NoFollow && mayBeSQLite(size)
	isWorthIt := size > streamAbove && len(v.streams) < maxStreams && !needsBlob
	isTooLarge := size > room.Limit || size > max(room.Room, 0) && !isDraining
	isNew := err == nil && s == nil && isConnected && (isWorthIt || isTooLarge)
	if isNew {
		if err = v.recordStream(node, &o); err == nil {
			s = v.newStream(node, o)
		}
	}
	if s != nil {
		opened = s.handle()
		v.noteUse(node)
	}
	v.mu.Unlock()
	if s == nil {
		return nil, opened, err
	}
	if isNew {
		v.startKeeping(s)
		go v.tend(s)
	}
	if err = s.window.Load(ctx, o.Content, firstRead); err != nil && s.ctx.Err() == nil {
		return s, opened, errors.Join(err, v.Release(node, Access{Read: true}))
	}
	return s, opened, nil
}

// recordStream writes down what a stream reads, or with nil that it has ended.
func (v *Volume) recordStream(node Node, o *tree.Object) error {
	return v.config.DB.Update(v.scope, func(tx *kv.Tx) error {
		if key := kv.Number(uint64(node)); o != nil {
			streamRows.Put(tx, key, *o)
		} else {
			streamRows.Delete(tx, key)
		}
		return nil
	})
}

// releaseStream is release for a Node that has no blob open. The caller holds v.mu.
func (v *Volume) releaseStream(node Node) error {
	s := v.streams[node]
	if s == nil {
		return syscall.EBADF
	}
	if s.handles--; s.handles == 0 {
		v.endStream(node)
	}
	return nil
}

// endStream ends the stream of a Node, if it has one, and returns the handles that it
// still had. The caller holds v.mu.
func (v *Volume) endStream(node Node) (handles int) {
	s := v.streams[node]
	if s == nil {
		return 0
	}
	delete(v.streams, node)
	s.end()
	if err := v.recordStream(node, nil); err != nil {
		v.config.Logger.Error("cannot note the end of a stream", "error", err)
	}
	return s.handles
}

// resumeStream takes up a handle of the last process, if it is a stream's.
func (v *Volume) resumeStream(c *cache.Cache, node Node) bool {
	o, isStream := streamRows.Get(c.Tx(), kv.Number(uint64(node)))
	if isStream && v.streams[node] == nil {
		v.newStream(node, o)
	}
	if isStream {
		v.streams[node].handle()
	}
	return isStream
}

// startStreams lets the streams that have been resumed go on, and forgets the others.
func (v *Volume) startStreams() error {
	return v.write(func(c *cache.Cache) error {
		for key := range streamRows.Scan(c.Tx(), nil, nil) {
			if s := v.streams[Node(kv.NumberOf(key))]; s != nil {
				go v.tend(s)
			} else {
				streamRows.Delete(c.Tx(), key)
			}
		}
		return nil
	})
}

// Read is ReadAt for a file that may be a stream.
func (v *Volume) Read(ctx context.Context, node Node, p []byte, offset int64) (n int, err error) {
	v.mu.RLock()
	s := v.streams[node]
	v.mu.RUnlock()
	if s == nil {
		return v.ReadAt(node, p, offset)
	}
	v.mu.Lock()
	o, lastRead, started := s.object, s.lastRead, time.Now()
	s.reading++
	v.mu.Unlock()
	err = v.awaitVice(ctx, o.ID, func() error {
		// Programs take a failed read much worse than a failed open, so a short outage is sat out.
		for {
			n, err = s.window.ReadAt(ctx, o.Content, p, offset)
			if !errors.Is(err, protocol.ErrUnavailable) || time.Since(lastRead) > v.config.Patience {
				return err
			}
			select {
			case <-time.After(changedRetry):
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	})
	v.mu.Lock()
	if s.reading--; time.Since(started) > stallAbove {
		s.stalled = time.Now()
	}
	if err != nil && v.files[node] != nil { // it has got a blob meanwhile
		v.mu.Unlock()
		return v.ReadAt(node, p, offset)
	}
	isAllRead := s.served < o.Content.Size && s.served+int64(n) >= o.Content.Size
	if s.served += int64(n); err == nil {
		s.lastRead = time.Now()
	}
	v.mu.Unlock()
	if isAllRead { // what a program has read to its end is cached from that moment
		v.finishStream(s)
	}
	return n, err
}

// seekStream is Seek for a file that may be a stream, which has no holes.
func (v *Volume) seekStream(node Node, offset int64, whence int) (int64, error) {
	v.mu.RLock()
	defer v.mu.RUnlock()
	switch s := v.streams[node]; {
	case s == nil:
		return 0, syscall.EBADF
	case offset < 0 || offset >= s.object.Content.Size:
		return 0, syscall.ENXIO
	case whence == unix.SEEK_HOLE:
		return s.object.Content.Size, nil
	default:
		return offset, nil
	}
}

func (v *Volume) isStream(node Node) bool {
	v.mu.RLock()
	defer v.mu.RUnlock()
	return v.streams[node] != nil
}

// errStreamOutdated stops an open of a Node whose readers have an older version.
var errStreamOutdated = errors.New("a stream is behind its file")

func (v *Volume) isStreamOutdated(c *cache.Cache, node Node) bool {
	s, e := v.streams[node], c.ByNode(node)
	return s != nil && (e == nil || e.View().Content != s.object.Content)
}

// checkStream returns errStreamOutdated if that is so. The caller holds v.mu.
func (v *Volume) checkStream(node Node) error {
	if v.streams[node] == nil {
		return nil
	}
	return v.view(func(c *cache.Cache) error {
		switch e := c.ByNode(node); {
		case e == nil:
			return syscall.ESTALE // the kernel looks the name up again
		case v.isStreamOutdated(c, node):
			return errStreamOutdated
		case e.IsStale(): // an earlier download has ended; these readers must not fall back on it
			return wantedError{file: e.ID()}
		}
		return nil
	})
}

// reviewStream deals with a new version of a file that is streamed. Its readers
// follow if that only adds to theirs. Otherwise they keep theirs, and the Node.
func (v *Volume) reviewStream(ctx context.Context, node Node) error {
	v.mu.RLock()
	s := v.streams[node]
	v.mu.RUnlock()
	if s == nil {
		return nil
	}
	s.reviewing.Lock()
	defer s.reviewing.Unlock()
	var have, want tree.Object
	err := v.whileOpen(func() error {
		return v.read(func(c *cache.Cache) error {
			if have, want = s.object, s.object; c.ByNode(node) != nil {
				want = c.ByNode(node).View()
			}
			return nil
		})
	})
	if err != nil || have.Content == want.Content {
		return err
	}
	v.stopKeeping(s)
	follows := want.Content.Size > have.Content.Size && v.withChunks(ctx, func(ctx context.Context, chunks content.Source) error {
		return checkExtension(ctx, chunks, have.Content, want.Content)
	}) == nil
	if err := ctx.Err(); err != nil {
		return err
	}
	decide := func(c *cache.Cache) {
		switch e := c.ByNode(node); {
		case e == nil || v.streams[node] != s:
		case follows:
			s.object = want
			streamRows.Put(c.Tx(), kv.Number(uint64(node)), want)
			v.tell(Invalidation{Nodes: []Placed{{Node: node}}})
		default:
			c.Watch()
			c.Renumber(e, have)
		}
	}
	return v.whileOpen(func() error {
		return v.write(func(c *cache.Cache) error {
			decide(c)
			return nil
		})
	})
}

// checkExtension returns nil if the version to starts with all of from.
func checkExtension(ctx context.Context, chunks content.Source, from, to content.Ref) error {
	last, isShared, err := content.SharedStart(ctx, chunks, from, to)
	if err != nil || !isShared {
		return errors.Join(err, errNoExtension)
	}
	longer, err := content.Open(ctx, chunks, to)
	if err == nil {
		_, err = last.Read(longer)
	}
	return err
}

// withChunks runs use on the cheapest way to the volume's chunks. If Vice cannot be
// reached, those nearby may do.
func (v *Volume) withChunks(ctx context.Context, use func(context.Context, content.Source) error) error {
	err := v.call(ctx, func(ctx context.Context, vice protocol.Service) error { return use(ctx, v.chunks(vice)) })
	if errors.Is(err, protocol.ErrUnavailable) && v.whileOpen(func() error { return use(ctx, v.chunks(nowhere{})) }) == nil {
		return nil
	}
	return err
}
