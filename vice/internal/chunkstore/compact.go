package chunkstore

import (
	"context"
	"errors"
	"os"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/kv"
)

// moveBytes is about the most that is copied between two syncs.
const moveBytes = 8 << 20

// Compact rewrites each pack of which at least the given share is garbage, the
// emptiest first, and returns the bytes that this has freed. It passes over
// a pack for whose live part there is no room.
func (p *Pool) Compact(ctx context.Context, share float64) (freed int64, err error) {
	p.rearranging.Lock()
	defer p.rearranging.Unlock()
	p.appending.Lock()
	packs, err := p.packs()
	p.appending.Unlock()
	live := map[uint64]int64{}
	if err == nil {
		err = p.eachRow(ctx, nil, func(rows []row) error {
			for _, r := range rows {
				live[r.at.Pack] += int64(r.at.Length)
			}
			return nil
		})
	}
	packs = slices.DeleteFunc(packs, func(k pack) bool { return float64(k.size-live[k.number]) < share*float64(k.size) })
	slices.SortFunc(packs, func(a, b pack) int { return int(live[a.number] - live[b.number]) })
	// One pass over the index finds the chunks of many packs.
	for group := range slices.Chunk(packs, 64) {
		if err == nil {
			var n int64
			n, err = p.empty(ctx, group)
			freed += n
		}
	}
	return freed, err
}

// empty moves the live chunks out of packs, and deletes those.
func (p *Pool) empty(ctx context.Context, packs []pack) (freed int64, err error) {
	tenants := map[uint64][]row{}
	p.appending.Lock()
	for _, k := range packs {
		if tenants[k.number] = []row{}; k.number == p.active.number {
			p.active = pack{number: k.number + 1}
		}
	}
	p.appending.Unlock()
	err = p.eachRow(ctx, nil, func(rows []row) error {
		for _, r := range rows {
			if list := tenants[r.at.Pack]; list != nil {
				tenants[r.at.Pack] = append(list, r)
			}
		}
		return nil
	})
	for _, k := range packs {
		live := lengthOf(tenants[k.number])
		if live > 0 && p.store.config.Reserve(live) != nil {
			continue
		}
		if err == nil {
			err = p.move(ctx, tenants[k.number])
		}
		var deleted bool
		if err == nil {
			deleted, err = p.deletePack(k.number)
		}
		if deleted {
			freed += max(0, k.size-live)
		}
	}
	return freed, err
}

func lengthOf(rows []row) (length int64) {
	for _, r := range rows {
		length += int64(r.at.Length)
	}
	return length
}

func (p *Pool) move(ctx context.Context, rows []row) (err error) {
	slices.SortFunc(rows, func(a, b row) int { return int(a.at.Offset - b.at.Offset) })
	for len(rows) > 0 && err == nil {
		n, size := 0, 0
		for ; n < len(rows) && size < moveBytes; n++ {
			size += rows[n].at.Length
		}
		err = errors.Join(ctx.Err(), p.moveRun(rows[:n]))
		rows = rows[n:]
	}
	return err
}

func (p *Pool) moveRun(rows []row) error {
	p.removal.RLock()
	defer p.removal.RUnlock()
	reader := packReader{pool: p}
	defer reader.close()
	var chunks []content.Chunk
	for _, r := range rows {
		if chunk, _, err := p.read(&reader, r.ref); err == nil {
			chunks = append(chunks, chunk)
		} else if !errors.Is(err, content.ErrMissing) {
			return err
		}
	}
	if len(chunks) == 0 {
		return nil
	}
	p.appending.Lock()
	defer p.appending.Unlock()
	return p.append(chunks, func(tx *kv.Tx, ref content.Ref, to place) {
		if from, found := lookup(tx, ref); found {
			to.Wanted, to.Committed, to.Died = from.Wanted, from.Committed, from.Died
			places.Put(tx, keyOf(ref), to)
		}
	})
}

// deletePack deletes a pack that no chunk is in, unless one was lost there. The
// pack's own row goes last, or a crash would bring its garbage back.
func (p *Pool) deletePack(number uint64) (deleted bool, err error) {
	if err := p.store.index.Sync(); err != nil {
		return false, err
	}
	p.removal.Lock()
	defer p.removal.Unlock()
	lost, err := p.holes()
	if err != nil || slices.ContainsFunc(lost, func(h hole) bool { return h.At.Length > 0 && h.At.Pack == number }) {
		return false, err
	}
	if err := errors.Join(os.Remove(p.packPath(number)), datadir.Sync(p.dir)); err != nil {
		return false, err
	}
	return true, p.update(func(tx *kv.Tx) { indexed.Delete(tx, kv.Number(number)) })
}
