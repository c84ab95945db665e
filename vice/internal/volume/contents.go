package volume

import (
	"iter"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// base is a version that an offline node may have started from, and that a
// merge with its work would need.
type base struct {
	Content content.Ref `cbor:"1,keyasint"`
	// Since is when ExpireBases first saw the row.
	Since int64 `cbor:"2,keyasint,omitzero"`
}

// Pool names the chunks that the volume shares with its snapshots and clones.
func (v *Volume) Pool() tree.ID { return v.lineage.Pool }

// FillsPoolAlone reports whether every chunk of the pool was uploaded to this volume.
func (v *Volume) FillsPoolAlone() bool {
	var forked bool
	v.tx.In(catalogScope, func(tx *kv.Tx) { _, forked = forks.Get(tx, v.lineage.Pool[:]) })
	return v.lineage.Pool == v.state.ID && !forked
}

// ClaimsPool names the notes of what was uploaded to a volume that does not fill
// its pool alone. No file needs them.
func (v *Volume) ClaimsPool() tree.ID { return v.state.ID.Derive("claims") }

// KeepBase keeps a version for protocol.ConflictRetention after the next Flush.
func (v *Volume) KeepBase(ref content.Ref) {
	if !ref.IsZero() {
		v.pending.bases = append(v.pending.bases, ref)
		v.changed = true
	}
}

// keepIfBase keeps the old version of a file that is merged as text, if it has
// been overwritten or has left its name.
func (v *Volume) keepIfBase(old, now tree.Object) {
	merges := func(rule protocol.ResolverRule) bool { return rule.Resolver == protocol.MergeText }
	if old.Content.IsZero() || !slices.ContainsFunc(v.state.Settings.Resolvers, merges) {
		return
	}
	for _, link := range old.Links {
		if old.Content == now.Content && now.HasLink(link) {
			continue
		}
		if v.state.Settings.ResolverFor(tree.Path(unflushed{v}, link)) == protocol.MergeText {
			v.KeepBase(old.Content)
		}
	}
}

// unflushed is the tree without the changes that are pending.
type unflushed struct{ v *Volume }

func (u unflushed) Object(id tree.ID) tree.Object {
	u.v.Object(id)
	return u.v.stored[id]
}

// ExpireBases lets go of the versions that have been kept for
// protocol.ConflictRetention. Their time runs from the first call that sees them.
func (v *Volume) ExpireBases(now int64) {
	for key, b := range bases.Scan(v.tx, nil, nil) {
		if b.Since == 0 {
			bases.Put(v.tx, key, base{Content: b.Content, Since: now})
		} else if now-b.Since > int64(protocol.ConflictRetention) {
			bases.Delete(v.tx, key)
		}
	}
}

// Contents yields the file versions that the volume needs: those of its files,
// its conflict records and its merges to come. It may leave out those that it
// already needed at the stamp since, and may repeat some.
func (v *Volume) Contents(since uint64) iter.Seq[content.Ref] {
	return func(yield func(content.Ref) bool) {
		give := func(refs ...content.Ref) bool {
			return !slices.ContainsFunc(refs, func(ref content.Ref) bool { return !ref.IsZero() && !yield(ref) })
		}
		for o := range v.objectsSince(since) {
			if !give(o.Content) {
				return
			}
		}
		for _, b := range bases.Scan(v.tx, nil, kv.Number(since+1)) {
			if !give(b.Content) {
				return
			}
		}
		for _, c := range conflicts.Scan(v.tx, nil, nil) {
			refs := []content.Ref{c.Local, c.Server}
			for _, companion := range c.Companions {
				refs = append(refs, companion.Local, companion.Server)
			}
			if !give(refs...) {
				return
			}
		}
		for _, files := range keptFiles.Scan(v.tx, nil, nil) {
			for _, file := range files {
				if !give(file.Local.Content, file.Server.Content) {
					return
				}
			}
		}
	}
}

// objectsSince yields at least the objects that were changed after since.
func (v *Volume) objectsSince(since uint64) iter.Seq[tree.Object] {
	return func(yield func(tree.Object) bool) {
		if since == 0 || since < v.state.Horizon {
			for _, o := range scan(v.tx, v.lineage.Layers, objects, nil) {
				if !yield(o) {
					return
				}
			}
			return
		}
		for key := range changes.Scan(v.tx, nil, kv.Number(since+1)) {
			if !yield(v.storedObject(tree.ID(key[8:]))) {
				return
			}
		}
	}
}

// Files yields the files that have contents.
func (v *Volume) Files() iter.Seq[tree.Object] {
	return func(yield func(tree.Object) bool) {
		for o := range v.objectsSince(0) {
			if !o.Content.IsZero() && !yield(o) {
				return
			}
		}
	}
}

// Path returns one path of an object that exists, without a leading slash.
func (v *Volume) Path(o tree.Object) string {
	if len(o.Links) == 0 {
		return "."
	}
	return tree.Path(v, o.Links[0])
}
