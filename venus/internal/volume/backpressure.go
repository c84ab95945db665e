package volume

import (
	"cmp"
	"context"
	"time"
)

const (
	// assumedRate stands in for a rate that is not known yet.
	assumedRate = 1 << 20
	// longestPause bounds the wait of one write.
	longestPause = time.Second
	// A file with more unsent bytes than this leaves the cache's headroom to smaller ones.
	largeAbove = 1 << 20
	// A program with so many bytes that are not logged yet is likely to go on until they are.
	manyUnlogged = 64 << 20
)

// writeRoom implements openfile.Room.
type writeRoom struct{ *Volume }

func (v writeRoom) TryReserve(bytes int64) (func(), error) { return v.config.Space.TryReserve(bytes) }

func (v writeRoom) Reserve(ctx context.Context, bytes, unsent int64) (func(), error) {
	v.slowDown(ctx, bytes)
	// Room comes back only when a whole file has been sent, and a small write must not wait for that.
	if unsent > largeAbove && v.config.Uplink.IsConnected() {
		bytes += v.config.Space.Headroom()
	}
	return v.config.Space.Reserve(ctx, bytes)
}

// pressure is 0 until unsent data takes half the room that it can have. It is 1 at
// three quarters, and grows without bound. It is also 0 if nothing is draining, or about to.
func (v *Volume) pressure() float64 {
	unsent := v.Usage().UnsentBytes
	willDrain := v.files.UncountedBytes() > manyUnlogged && v.config.Uplink.IsConnected()
	if unsent == 0 || !willDrain && !v.IsDraining() {
		return 0
	}
	room := max(v.config.Space.Report().Room, 1)
	return max(float64(unsent-room)/float64(2*room), 0)
}

// slowDown holds a writer of bytes back, so that at a pressure of 1 it goes at the
// link's rate. It then meets no full cache, where each write would wait for a whole file.
func (v *Volume) slowDown(ctx context.Context, bytes int64) {
	pressure := v.pressure()
	if pressure == 0 {
		return
	}
	v.Urge()
	rate := cmp.Or(v.Outbox.LinkRate(), assumedRate)
	select {
	case <-time.After(time.Duration(min(pressure*float64(bytes)/float64(rate), longestPause.Seconds()) * float64(time.Second))):
	case <-ctx.Done():
	}
}
