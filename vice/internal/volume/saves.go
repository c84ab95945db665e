package volume

import (
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// pendingSaves has, by directory and name, the file that was moved from there to a backup,
// for as long as it exists and no new version has followed.
const pendingSaves kv.Table[tree.ID] = 'w'

// PendingSave implements certify.Volume. It sees only what has been flushed.
func (v *Volume) PendingSave(name tree.Link) tree.Object {
	id, _ := pendingSaves.Get(v.tx, entryKey(name))
	return v.Object(id)
}

func (v *Volume) indexPendingSave(old, now tree.Object) {
	if old.Succession.IsPending() {
		key := entryKey(old.Succession.Name)
		if id, _ := pendingSaves.Get(v.tx, key); id == old.ID {
			pendingSaves.Delete(v.tx, key)
		}
	}
	if now.Succession.IsPending() && now.Exists() {
		pendingSaves.Put(v.tx, entryKey(now.Succession.Name), now.ID)
	}
}
