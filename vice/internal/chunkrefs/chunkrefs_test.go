package chunkrefs

import (
	"errors"
	"slices"
	"testing"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

func TestASetFollowsItsVolume(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	db, err := kv.OpenMemory()
	check(err)
	defer db.Close()
	sets, id := New(db), tree.ID{1}
	check(db.Update(nil, func(tx *kv.Tx) error {
		_, err := volume.Create(tx, protocol.Volume{ID: id, Name: "v"}, 0)
		return err
	}))
	change := func(do func(*volume.Volume)) {
		check(db.Update(nil, func(tx *kv.Tx) error {
			return volume.With(tx, id, func(v *volume.Volume) error {
				do(v)
				return nil
			})
		}))
	}
	old, lost, now := content.LeafOf([]byte("old")), content.Ref{Hash: content.Hash{1}, Size: 9, Level: 1}, content.LeafOf([]byte("now"))
	store := func(ref content.Ref) {
		change(func(v *volume.Volume) {
			v.Put(tree.Object{ID: tree.ID{2}, Kind: tree.File, Links: []tree.Link{{Dir: tree.Root, Name: "f"}}, Content: ref})
		})
	}
	want := func(want ...bool) {
		t.Helper()
		change(func(v *volume.Volume) {
			if has, err := sets.Has(t.Context(), v, new(content.Memory), []content.Ref{old, now}); err != nil || !slices.Equal(has, want) {
				t.Errorf("the set has %v (%v); want %v", has, err, want)
			}
		})
	}
	store(old)
	want(true, false)
	store(now)
	check(sets.Tidy(t.Context()))
	want(true, true) // a node may still be reading the old version

	// An index that cannot be read hides nothing else, and has the set made anew.
	store(lost)
	want(true, true)
	store(now)
	check(sets.Tidy(t.Context()))
	want(false, true)

	change((*volume.Volume).Delete)
	check(errors.Join(sets.Tidy(t.Context()), db.View(scope(id), func(tx *kv.Tx) error {
		for range reached.Scan(tx, nil, nil) {
			return errors.New("the set has outlived its volume")
		}
		return nil
	})))
}
