package chunkstore

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/kv"
)

// Index returns the store that says where the chunks are, to be watched for damage.
func (s *Store) Index() *kv.DB { return s.index }

// DropIndex deletes the index of the closed store in dir. Open makes it again.
func DropIndex(dir string) error {
	// Half an index must not be taken for a whole one.
	index, dropped := filepath.Join(dir, "index"), filepath.Join(dir, "index.dropped")
	if err := os.RemoveAll(dropped); err != nil {
		return err
	}
	if err := errors.Join(os.Rename(index, dropped), datadir.Sync(dir)); err != nil {
		return err
	}
	return os.RemoveAll(dropped)
}

// recover brings the index up to date with the packs, and chooses the active one.
func (p *Pool) recover() error {
	packs, err := p.packs()
	if err != nil {
		return err
	}
	covered := map[uint64]int64{}
	err = p.store.index.View(p.scope, func(tx *kv.Tx) error {
		for key, size := range indexed.Scan(tx, nil, nil) {
			covered[kv.NumberOf(key)] = size
			p.active.number = kv.NumberOf(key) + 1 // never the number of a pack that has vanished
		}
		return nil
	})
	for _, pack := range packs {
		if err == nil && pack.size > covered[pack.number] {
			err = p.indexTail(pack, covered[pack.number])
		}
		if pack.number+1 >= p.active.number {
			if p.active = pack; pack.size < covered[pack.number] {
				p.active.number, p.active.size = pack.number+1, 0 // it has been cut short
			}
		}
	}
	if err == nil {
		err = p.loseVanished(packs, covered)
	}
	if err == nil {
		_, err = p.holes()
	}
	return err
}

// loseVanished makes holes of the chunks in packs that have gone, or are shorter than
// the index has covered. The pool would otherwise vouch for them until they are read.
func (p *Pool) loseVanished(packs []pack, covered map[uint64]int64) error {
	sizes, isShort := map[uint64]int64{}, false
	for _, pack := range packs {
		sizes[pack.number] = pack.size
	}
	for number, size := range covered {
		isShort = isShort || sizes[number] < size
	}
	if !isShort {
		return nil
	}
	lost := 0
	err := p.eachRow(context.Background(), nil, func(rows []row) (err error) {
		for _, r := range rows {
			if err == nil && r.at.Offset+int64(r.at.Length) > sizes[r.at.Pack] {
				lost, err = lost+1, p.lose(r.ref, r.at)
			}
		}
		return err
	})
	if lost > 0 {
		p.store.config.Logger.Error("packs have gone or been cut short", "dir", p.dir, "chunks", lost)
	}
	return err
}

// indexTail indexes what a pack holds from an offset on.
func (p *Pool) indexTail(pack pack, from int64) error {
	file, err := os.Open(p.packPath(pack.number))
	if err != nil {
		return err
	}
	tail := make([]byte, pack.size-from)
	_, err = file.ReadAt(tail, from)
	// The process that wrote the tail may have died before it synced.
	if err := errors.Join(err, file.Sync(), file.Close(), datadir.Sync(p.dir), datadir.Sync(p.store.packsDir())); err != nil {
		return err
	}
	return p.update(func(tx *kv.Tx) {
		scanRecords(tail, func(offset int, chunk content.Chunk, children []content.Ref) {
			p.adopt(tx, chunk.Ref, children, place{Pack: pack.number, Offset: from + int64(offset), Length: headerSize + len(chunk.Packed), Size: chunk.Ref.Size})
		})
		indexed.Put(tx, kv.Number(pack.number), pack.size)
	})
}
