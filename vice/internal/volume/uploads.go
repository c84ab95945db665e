package volume

import "time"

// upload is a span of time in which a node has sent chunks or parts, and has not got
// to the commit that they are for. Garbage collection counts its grace from Since.
type upload struct {
	Since int64 `cbor:"1,keyasint"`
	Last  int64 `cbor:"2,keyasint"`
}

// KeepUploads notes that a node is still uploading. Without certificates all nodes
// have the name "", and count as one.
func (v *Volume) KeepUploads(node string, now int64) {
	u, found := uploads.Get(v.tx, []byte(node))
	if !found {
		u.Since = now
	}
	u.Last = now
	uploads.Put(v.tx, []byte(node), u)
}

func (v *Volume) endUpload(node string) {
	if _, found := uploads.Get(v.tx, []byte(node)); found {
		uploads.Delete(v.tx, []byte(node))
	}
}

// LongestUpload returns for how long the oldest upload has gone on, of those that
// have been idle for no longer than patience.
func (v *Volume) LongestUpload(now int64, patience time.Duration) (longest time.Duration) {
	for _, u := range uploads.Scan(v.tx, nil, nil) {
		if time.Duration(now-u.Last) <= patience {
			longest = max(longest, time.Duration(now-u.Since))
		}
	}
	return longest
}

// ExpireUploads forgets the uploads that have been idle for longer than patience.
func (v *Volume) ExpireUploads(now int64, patience time.Duration) {
	for node, u := range uploads.Scan(v.tx, nil, nil) {
		if time.Duration(now-u.Last) > patience {
			uploads.Delete(v.tx, node)
		}
	}
}
