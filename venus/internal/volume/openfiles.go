package volume

import "github.com/kubecoda/kubecoda/venus/internal/cache"

// openFiles implements fetch.OpenFiles and stream.OpenFiles.
type openFiles struct{ v *Volume }

func (o openFiles) IsOpen(node Node) bool            { return o.v.files[node] != nil }
func (o openFiles) IsWritten(node Node) bool         { return o.v.files[node].isWritten() }
func (o openFiles) HasUnloggedWrites(node Node) bool { return o.v.files[node].isAhead() }
func (o openFiles) IsDatabase(node Node) bool        { return o.IsOpen(node) && o.v.files[node].cached }

func (o openFiles) Overwritten(node Node, held cache.Copy) {
	delete(o.v.outbox.prefixes, held.Blob)
	if f := o.v.files[node]; f != nil {
		o.v.growth.Add(-f.growth)
		f.size, f.counted, f.growth = held.Size, held.Bytes, 0
	}
}

func (o openFiles) OpenCopy(node Node) error {
	access := Access{Read: true}
	if _, err := o.v.openCached(node, access, false); err != nil {
		return err
	}
	return o.v.release(node, access, false)
}

func (o openFiles) ReleaseReader(node Node) error {
	return o.v.release(node, Access{Read: true}, false)
}

// usage is metadata.Store's Usage.
func (o openFiles) usage(node Node) cache.Usage {
	switch {
	case !o.IsOpen(node):
		return cache.Unused
	case o.IsWritten(node):
		return cache.Written
	default:
		return cache.Read
	}
}
