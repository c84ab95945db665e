package chunkstore

import (
	"errors"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// hole is a chunk that was lost to damage. It lasts until the chunk is put
// again, or nothing lists it.
type hole struct {
	Ref content.Ref `cbor:"1,keyasint"`
	// At is where it was, if that is known. Its pack is kept: the disk may have
	// failed only for a while, and this may be the only copy.
	At place `cbor:"2,keyasint,omitzero"`
}

// lose forgets the damaged record at, unless the chunk has moved meanwhile.
func (p *Pool) lose(ref content.Ref, at place) error {
	err := p.update(func(tx *kv.Tx) {
		if now, found := lookup(tx, ref); found && now.Pack == at.Pack && now.Offset == at.Offset {
			p.holed.Store(true)
			places.Delete(tx, keyOf(ref))
			holes.Put(tx, keyOf(ref), hole{ref, at})
		}
	})
	select {
	case p.store.damaged <- struct{}{}:
	default:
	}
	return err
}

// adopt indexes a record that has been found in a pack, within update. A child
// that is not known by then is noted as a hole.
func (p *Pool) adopt(tx *kv.Tx, ref content.Ref, children []content.Ref, at place) {
	at.Wanted = p.store.age()
	places.Put(tx, keyOf(ref), at)
	holes.Delete(tx, keyOf(ref))
	for _, child := range children {
		_, present := lookup(tx, child)
		if _, noted := holes.Get(tx, keyOf(child)); !present && !noted {
			p.holed.Store(true)
			holes.Put(tx, keyOf(child), hole{Ref: child})
		}
	}
	p.want(tx, ref)
}

func (p *Pool) isHole(ref content.Ref) (found bool) {
	err := p.store.index.View(p.scope, func(tx *kv.Tx) error {
		_, found = holes.Get(tx, keyOf(ref))
		return nil
	})
	return found || err != nil
}

// IsDamaged reports whether a pool has had a chunk, and has lost it to damage.
func (s *Store) IsDamaged(pool tree.ID, ref content.Ref) bool {
	p, err := s.Pool(pool)
	return err == nil && p.holed.Load() && p.isHole(ref)
}

// holes lists the holes, and notes whether there are any.
func (p *Pool) holes() (all []hole, err error) {
	err = p.update(func(tx *kv.Tx) {
		for _, h := range holes.Scan(tx, nil, nil) {
			all = append(all, h)
		}
		p.holed.Store(len(all) > 0)
	})
	if err != nil {
		p.holed.Store(true)
	}
	return all, err
}

// LostIndexes returns the holes that can keep the pool from being collected.
func (p *Pool) LostIndexes() (refs []content.Ref, err error) {
	all, err := p.holes()
	for _, h := range all {
		if h.Ref.Level > 0 {
			refs = append(refs, h.Ref)
		}
	}
	return refs, err
}

// Review takes back the lost chunks that can be read after all. Once no hole is
// left, Has is quick again.
func (p *Pool) Review() error {
	if !p.holed.Load() || !p.rearranging.TryLock() {
		return nil
	}
	defer p.rearranging.Unlock()
	p.removal.RLock()
	defer p.removal.RUnlock()
	reader := packReader{pool: p}
	defer reader.close()
	all, err := p.holes()
	for _, h := range all {
		if h.At.Length == 0 {
			continue
		}
		if _, children, readErr := reader.read(h.Ref, h.At); readErr == nil {
			err = errors.Join(err, p.update(func(tx *kv.Tx) {
				if _, still := holes.Get(tx, keyOf(h.Ref)); still {
					p.adopt(tx, h.Ref, children, h.At)
				}
			}))
		}
	}
	return err
}
