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
	dir string

	lastAvailable int64
	askedAt       time.Time
}

// available returns the bytes that blobs may still take.
func (d *disk) available() (bytes int64, isKnown bool) {
	if d.lastAvailable > plenty && time.Since(d.askedAt) < moment {
		return d.lastAvailable, true
	}
	var stat unix.Statfs_t
	if unix.Statfs(d.dir, &stat) != nil {
		return 0, false
	}
	// The store cannot work on a full disk, so blobs leave it a margin.
	margin := min(max(int64(stat.Blocks)*stat.Bsize/8, 16<<20), 256<<20)
	d.lastAvailable, d.askedAt = int64(stat.Bavail)*stat.Bsize-margin, time.Now()
	return d.lastAvailable, true
}
