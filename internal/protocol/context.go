package protocol

import "github.com/kubecoda/kubecoda/internal/tree"

// contextBytes bounds what extended attributes add to a batch's context.
const contextBytes = 4 << 20

// ContextOf returns those of the sender's objects that Vice needs for a batch, in case someone has removed them.
func ContextOf(objects tree.Objects, batch Batch) (context []tree.Object) {
	known := map[tree.ID]bool{{}: true, tree.Root: true}
	budget := contextBytes
	var add func(id tree.ID)
	add = func(id tree.ID) {
		if known[id] {
			return
		}
		known[id] = true
		o := objects.Object(id)
		o.Links = o.Links[:min(1, len(o.Links))]
		for name, value := range o.Xattrs {
			budget -= len(name) + len(value)
		}
		// This node's changes on top of another's can make what Vice would refuse the batch for.
		if budget < 0 || o.Validate() != nil {
			o.Xattrs = nil
		}
		if o.Exists() && o.Validate() == nil {
			context = append(context, o)
			add(o.Links[0].Dir)
		}
	}
	for _, db := range batch.Databases {
		for _, file := range db.Files {
			add(file.Object)
		}
	}
	for _, r := range batch.Records {
		// A create from an earlier session may have been sent by a copy of this cache.
		if r.Op == tree.OpCreate && r.ID.Session() == batch.ID.Session() {
			known[r.Object] = true
		}
		if r.Op != tree.OpRemove {
			add(r.Object)
			add(r.To.Dir)
		}
	}
	return context
}
