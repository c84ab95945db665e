package chunkstore

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/failpoint"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// put is a call waiting for its chunks to be appended. Calls that wait
// together share one sync.
type put struct {
	chunks []content.Chunk
	done   bool
	err    error
}

// Put implements content.Store.
func (p *Pool) Put(ctx context.Context, chunks []content.Chunk) error {
	var (
		refs, needed []content.Ref
		met          = map[content.Ref]bool{}
	)
	for _, chunk := range chunks {
		children, err := chunk.Children()
		if err != nil {
			return err
		}
		needed = append(needed, slices.DeleteFunc(children, func(child content.Ref) bool { return met[child] })...)
		refs, met[chunk.Ref] = append(refs, chunk.Ref), true
	}

	p.removal.RLock()
	defer p.removal.RUnlock()
	has, err := p.whole(ctx, needed)
	if err != nil {
		return err
	}
	if i := slices.Index(has, false); i >= 0 {
		return fmt.Errorf("%w: %s, which an index lists", content.ErrMissing, needed[i].Hash)
	}
	fresh, size, err := p.withoutPresent(chunks)
	if err == nil && len(fresh) > 0 {
		err = p.roomFor(fresh, size)
	}
	if err == nil && len(fresh) > 0 {
		err = p.enqueue(&put{chunks: fresh})
	}
	if err != nil {
		return err
	}
	return p.update(func(tx *kv.Tx) {
		for _, ref := range refs {
			p.want(tx, ref)
		}
	})
}

func (p *Pool) roomFor(chunks []content.Chunk, size int64) error {
	if p.holed.Load() && !slices.ContainsFunc(chunks, func(c content.Chunk) bool { return !p.isHole(c.Ref) }) {
		return p.store.config.Reserve(size)
	}
	return p.store.config.Room(size)
}

// withoutPresent drops the chunks that the pool has. It reads them to be sure,
// so that sending a chunk again repairs it.
func (p *Pool) withoutPresent(chunks []content.Chunk) (fresh []content.Chunk, size int64, err error) {
	reader := packReader{pool: p}
	defer reader.close()
	met := map[content.Ref]bool{}
	for _, chunk := range chunks {
		if met[chunk.Ref] {
			continue
		}
		met[chunk.Ref] = true
		if _, _, err := p.read(&reader, chunk.Ref); errors.Is(err, content.ErrMissing) {
			fresh, size = append(fresh, chunk), size+int64(headerSize+len(chunk.Packed))
		} else if err != nil {
			return nil, 0, err
		}
	}
	return fresh, size, nil
}

func (p *Pool) enqueue(own *put) error {
	p.queueMu.Lock()
	p.queue = append(p.queue, own)
	p.queueMu.Unlock()

	p.appending.Lock()
	defer p.appending.Unlock()
	if own.done {
		return own.err
	}
	p.queueMu.Lock()
	group := p.queue
	p.queue = nil
	p.queueMu.Unlock()
	var chunks []content.Chunk
	for _, waiting := range group {
		chunks = append(chunks, waiting.chunks...)
	}
	err := p.append(chunks, func(tx *kv.Tx, ref content.Ref, at place) {
		at.Wanted = p.store.age()
		p.added.Add(at.bytes())
		places.Put(tx, keyOf(ref), at)
		if p.holed.Load() {
			holes.Delete(tx, keyOf(ref))
		}
	})
	for _, waiting := range group {
		waiting.done, waiting.err = true, err
	}
	return err
}

// append makes chunks durable in the active pack, and then lets note index
// each. The caller holds appending.
func (p *Pool) append(chunks []content.Chunk, note func(*kv.Tx, content.Ref, place)) error {
	if p.active.size >= packLimit {
		p.seal()
	}
	start := p.active.size
	if err := p.write(chunks); err != nil {
		p.seal() // after a failed sync, later ones prove nothing about this file
		if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
			return protocol.Errorf(protocol.ErrNoSpace, "Vice's disk is full: %v", err)
		}
		return err
	}
	return p.update(func(tx *kv.Tx) {
		for _, chunk := range chunks {
			at := place{Pack: p.active.number, Offset: start, Length: headerSize + len(chunk.Packed), Size: chunk.Ref.Size}
			note(tx, chunk.Ref, at)
			start += int64(at.Length)
		}
		indexed.Put(tx, kv.Number(p.active.number), p.active.size)
		p.store.noteAge(tx)
	})
}

// seal makes the next append start a new pack.
func (p *Pool) seal() {
	if p.active.size > 0 {
		p.active = pack{number: p.active.number + 1}
	}
}

// writeStep is about how much of a pack is written at once.
const writeStep = 1 << 20

type writeBuffer [writeStep + headerSize + 1 + content.MaxChunk]byte

var writeBuffers = sync.Pool{New: func() any { return new(writeBuffer) }}

func (p *Pool) write(chunks []content.Chunk) (err error) {
	start := p.active.size
	if start == 0 {
		if err := os.MkdirAll(p.dir, 0o700); err != nil {
			return err
		}
	}
	file, err := os.OpenFile(p.packPath(p.active.number), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	buffer, _ := writeBuffers.Get().(*writeBuffer)
	defer writeBuffers.Put(buffer)
	records := buffer[:0]
	for i, chunk := range chunks {
		if records = appendRecord(records, chunk); err == nil && (len(records) >= writeStep || i == len(chunks)-1) {
			if _, err = file.WriteAt(records, p.active.size); i < len(chunks)-1 {
				// The disk works on these while the next are written. The sync reports any failure.
				_ = unix.SyncFileRange(int(file.Fd()), p.active.size, int64(len(records)), unix.SYNC_FILE_RANGE_WRITE)
			}
			p.active.size += int64(len(records))
			records = records[:0]
		}
	}
	if err == nil {
		failpoint.Pass("wrote a pack")
		err = file.Sync()
	}
	if err == nil && start == 0 {
		err = errors.Join(datadir.Sync(p.dir), datadir.Sync(p.store.packsDir()))
	}
	if err != nil {
		_ = file.Truncate(start) // only to give the room back
	}
	return err
}
