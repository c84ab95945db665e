package mirror

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/chunkstore"
)

// These bound the wait for one member to find some chunks.
const (
	findTimeout       = 10 * time.Second
	silentFindTimeout = time.Second
)

// ownPool implements protocol.Replica.
type ownPool struct {
	*Mirror
	id tree.ID
}

func (p ownPool) Has(ctx context.Context, refs []content.Ref) ([]bool, error) {
	pool, err := p.store.Pool(p.id)
	if err != nil {
		return nil, err
	}
	return pool.Has(ctx, refs)
}

func (p ownPool) Find(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	pool, err := p.store.Pool(p.id)
	if err != nil {
		return nil, err
	}
	return pool.Find(ctx, refs)
}

func (p ownPool) Put(ctx context.Context, chunks []content.Chunk) error {
	err := p.put(ctx, chunks)
	for more := true; more && errors.Is(err, protocol.ErrNoSpace); {
		more = p.reclaim(ctx, p.id)
		err = p.put(ctx, chunks)
	}
	return err
}

func (p ownPool) put(ctx context.Context, chunks []content.Chunk) error {
	pool, err := p.store.Pool(p.id)
	if err != nil {
		return err
	}
	if err = pool.Put(ctx, chunks); !errors.Is(err, content.ErrMissing) {
		return err
	}
	var children []content.Ref
	for _, chunk := range chunks {
		listed, _ := chunk.Children() // Put has checked them
		children = append(children, listed...)
	}
	if _, _, err := p.Fetch(ctx, p.id, children); err != nil {
		return err
	}
	return pool.Put(ctx, chunks)
}

func (p ownPool) Fill(ctx context.Context, refs []content.Ref) ([]bool, error) {
	has, _, err := p.Fetch(ctx, p.id, refs)
	return has, err
}

// Fetch copies from other members what this one lacks of refs and of all that
// is below them, and reports which it then has whole. If certain, every member
// was asked, so no member has the others.
func (m *Mirror) Fetch(ctx context.Context, id tree.ID, refs []content.Ref) (has []bool, certain bool, err error) {
	f := fetch{Mirror: m, id: id, certain: true}
	if f.pool, err = m.store.Pool(id); err != nil {
		return nil, false, err
	}
	has, err = f.all(ctx, refs)
	return has, f.certain, err
}

type fetch struct {
	*Mirror
	id      tree.ID
	pool    *chunkstore.Pool
	certain bool
}

// all goes depth first, so it holds one call's chunks for each level.
func (f *fetch) all(ctx context.Context, refs []content.Ref) ([]bool, error) {
	has, err := f.pool.Has(ctx, refs)
	if err != nil || !slices.Contains(has, false) {
		return has, err
	}
	var (
		run  []content.Ref
		cost int
		met  = map[content.Ref]bool{}
	)
	for i, ref := range refs {
		if has[i] || met[ref] {
			continue
		}
		if cost += ref.Cost(); cost > content.MaxCallBytes || len(run) == content.MaxCallChunks {
			if err := f.some(ctx, run); err != nil {
				return nil, err
			}
			run, cost = nil, ref.Cost()
		}
		run, met[ref] = append(run, ref), true
	}
	if err := f.some(ctx, run); err != nil {
		return nil, err
	}
	return f.pool.Has(ctx, refs)
}

// some fetches as many chunks as fit in one call, after their children.
func (f *fetch) some(ctx context.Context, refs []content.Ref) error {
	chunks, unheard, err := f.gather(ctx, f.id, refs)
	if err != nil {
		return err
	}
	f.certain = f.certain && (len(unheard) == 0 || !slices.ContainsFunc(chunks, isAbsent))
	var (
		children []content.Ref
		counts   []int
	)
	chunks = slices.DeleteFunc(chunks, isAbsent)
	for _, chunk := range chunks {
		var listed []content.Ref
		if chunk.Ref.Level > 0 {
			listed, _ = chunk.Children() // gather has checked it
		}
		children, counts = append(children, listed...), append(counts, len(listed))
	}
	has, err := f.all(ctx, children)
	if err != nil {
		return err
	}
	var whole []content.Chunk
	for i, chunk := range chunks {
		if !slices.Contains(has[:counts[i]], false) {
			whole = append(whole, chunk)
		}
		has = has[counts[i]:]
	}
	return f.pool.Put(ctx, whole)
}

func isAbsent(chunk content.Chunk) bool { return chunk.Packed == nil }

// gather returns verified chunks from this member or else from any other, those
// that it finds nowhere without bytes, and the members that it could not ask.
func (m *Mirror) gather(ctx context.Context, id tree.ID, refs []content.Ref) (chunks []content.Chunk, unheard []Member, err error) {
	if chunks, err = m.Replica(id).Find(ctx, refs); err != nil || !slices.ContainsFunc(chunks, isAbsent) {
		return chunks, nil, err
	}
	members := slices.DeleteFunc(m.group.Members(), func(m Member) bool { return m.Peer == nil })
	for _, silent := range []bool{false, true} {
		for _, member := range members {
			if member.Silent == silent && findAt(ctx, member, id, chunks) != nil {
				unheard = append(unheard, member)
			}
		}
	}
	return chunks, unheard, ctx.Err()
}

// findAt fills in those of chunks that are absent and that member has.
func findAt(ctx context.Context, member Member, id tree.ID, chunks []content.Chunk) error {
	var (
		refs   []content.Ref
		places []int
	)
	for i, chunk := range chunks {
		if isAbsent(chunk) {
			refs, places = append(refs, chunk.Ref), append(places, i)
		}
	}
	if len(refs) == 0 {
		return nil
	}
	timeout := findTimeout
	if member.Silent {
		timeout = silentFindTimeout
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	found, err := member.Peer.Replica(id).Find(ctx, refs)
	for i, chunk := range found {
		if len(chunk.Packed) == 0 {
			continue
		}
		if _, damage := chunk.Children(); damage != nil {
			err = protocol.Errorf(protocol.ErrUnavailable, "a chunk was damaged on its way: %v", damage)
		} else {
			chunks[places[i]] = chunk
		}
	}
	return err
}
