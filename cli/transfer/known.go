package transfer

import (
	"maps"

	"github.com/kubecoda/kubecoda/internal/tree"
)

// known is the objects that a Sender has been told of. It implements tree.Objects.
type known map[tree.ID]tree.Object

func (k known) Object(id tree.ID) tree.Object { return k[id] }

// Know tells the sender of objects as the caller has listed or made them: those that the next
// records change, and all directories above them. Without them Vice cannot tell what someone
// else has changed meanwhile, and puts what was meant for a removed directory in the root.
// Directories are remembered for good, and others until their batch is sent.
func (s *Sender) Know(objects ...tree.Object) {
	for _, o := range objects {
		s.known[o.ID] = o
	}
}

// describe adds to r what its writer knew, as of the volume's stamp.
func (k known) describe(r tree.Record, stamp uint64) tree.Record {
	o, isKnown := k[r.Object]
	switch isAtVice := o.Stamp != 0; {
	case !isKnown:
		return r
	case isAtVice && o.Kind == tree.Dir && r.ChangesWay():
		r.Prior = &tree.Prior{Stamp: stamp, Access: o.Access()}
	case isAtVice && o.Kind == tree.File:
		r.Prior = &tree.Prior{Stamp: o.Stamp, Access: o.Access()}
		if r.From == (tree.Link{}) {
			r.Prior.Name = o.Links[0]
		}
		if r.Op == tree.OpSet {
			r.Prior.Seen.Content = o.Content
		}
	}
	if r.Op == tree.OpStore || r.ChangesWay() {
		if r.Enclosure = tree.EnclosureOf(k, o); r.Enclosure != nil {
			r.Enclosure.Stamp = stamp
		}
	}
	return r
}

func (k known) forgetFiles() {
	maps.DeleteFunc(k, func(_ tree.ID, o tree.Object) bool { return o.Kind != tree.Dir })
}
