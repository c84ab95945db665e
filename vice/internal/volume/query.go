package volume

import (
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// pageObjects is the size from which a page of changes ends with the commit.
const pageObjects = 8192

// Changes returns the first page of the objects changed after since. Its cost
// depends on their number alone.
func (v *Volume) Changes(since uint64) protocol.Changes {
	page := protocol.Changes{Stamp: v.state.Stamp, Volume: v.state}
	if since < v.state.Horizon {
		return page
	}
	last := since
	for key := range history.Scan(v.tx, nil, kv.Number(since+1)) {
		stamp := kv.NumberOf(key)
		if len(page.Objects) >= pageObjects && stamp != last {
			page.Stamp = last
			break
		}
		page.Objects, last = append(page.Objects, v.storedObject(tree.ID(key[8:]))), stamp
	}
	return page
}

// List returns an object and the objects in it.
func (v *Volume) List(id tree.ID) protocol.Listing {
	o := v.Object(id)
	o.ID = id
	listing := protocol.Listing{Stamp: v.state.Stamp, Objects: []tree.Object{o}}
	for child := range v.children(id) {
		listing.Objects = append(listing.Objects, v.storedObject(child))
	}
	return listing
}
