package space

import (
	"time"

	"golang.org/x/sys/unix"
)

// Every write asks for room. No disk fills plenty bytes within moment, so one answer serves that long.
const (
	plenty = 1 << 30
	moment = 10 * time.Millisecond
)

// disk is the file system that holds the cache.
type disk struct {
	dir   string
	quota quota
	// keepFree is the percentage of the disk that blobs leave to others.
	keepFree int64

	lastAvailable int64
	askedAt       time.Time
}

// marginOf returns what blobs leave of a disk or a quota. The store cannot work without room.
func marginOf(size int64) int64 { return min(max(size/8, 16<<20), 256<<20) }

// available returns the bytes that blobs may take beyond those used.
func (d *disk) available(used int64) (bytes int64, isKnown bool) {
	bytes, isKnown = d.reported()
	if q := d.quota; q.isKnown {
		bytes = min(bytes, q.used-used-marginOf(q.used))
	}
	return bytes, isKnown
}

// reported is available as statfs has it.
func (d *disk) reported() (bytes int64, isKnown bool) {
	if d.lastAvailable > plenty && time.Since(d.askedAt) < moment {
		return d.lastAvailable, true
	}
	var stat unix.Statfs_t
	if unix.Statfs(d.dir, &stat) != nil {
		return 0, false
	}
	size := int64(stat.Blocks) * stat.Bsize
	margin := marginOf(size) + size/100*d.keepFree
	d.lastAvailable, d.askedAt = int64(stat.Bavail)*stat.Bsize-margin, time.Now()
	return d.lastAvailable, true
}
