package volume

import (
	"bytes"
	"iter"
	"slices"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// pageObjects is the size from which a page of changes ends with the commit.
const pageObjects = 8192

// Changes returns the first page of the objects changed after since, without those
// up to after. Its cost depends on their number alone.
func (v *Volume) Changes(since uint64, after protocol.Version) protocol.Answer {
	var ids []tree.ID
	page := protocol.Answer{Stamp: v.state.Stamp, Volume: v.state, Objects: func(yield func(tree.Object, bool) bool) {
		for _, id := range ids {
			if !yield(v.storedObject(id), false) {
				return
			}
		}
	}}
	if since < v.state.Horizon {
		return page
	}
	last, met, skipped := since, 0, kv.Key(kv.Number(after.Stamp), after.Object[:])
	for key := range changes.Scan(v.tx, nil, kv.Number(since+1)) {
		stamp := kv.NumberOf(key)
		if met >= pageObjects && stamp != last {
			page.Stamp = last
			break
		}
		last, met = stamp, met+1
		if bytes.Compare(key, skipped) > 0 {
			ids = append(ids, tree.ID(key[8:]))
		}
	}
	return page
}

// Survey lists directories as protocol.Service describes.
func (v *Volume) Survey(dirs []tree.ID, more int) protocol.Answer {
	more = min(more, protocol.SurveyObjects)
	return protocol.Answer{Stamp: v.state.Stamp, Objects: func(yield func(tree.Object, bool) bool) {
		var (
			queue = slices.Clip(dirs)
			met   = map[tree.ID]bool{}
			total int
		)
		for _, dir := range dirs {
			met[dir] = true
		}
		for i := 0; i < len(queue) && total < protocol.SurveyObjects; i++ {
			if i >= len(dirs) && !v.hasFewerChildren(queue[i], more-total) {
				continue
			}
			for o, heads := range v.list(queue[i]) {
				if total++; !yield(o, heads) {
					return
				}
				if total < more && o.Kind == tree.Dir && !met[o.ID] {
					queue, met[o.ID] = append(queue, o.ID), true
				}
			}
		}
	}}
}

// list yields an object, with true, and then the objects in it.
func (v *Volume) list(id tree.ID) iter.Seq2[tree.Object, bool] {
	return func(yield func(tree.Object, bool) bool) {
		o := v.storedObject(id)
		if o.ID = id; !yield(o, true) {
			return
		}
		for child := range v.children(id) {
			if !yield(v.storedObject(child), false) {
				return
			}
		}
	}
}

func (v *Volume) hasFewerChildren(dir tree.ID, than int) bool {
	for range v.children(dir) {
		if than--; than <= 0 {
			break
		}
	}
	return than > 0
}
