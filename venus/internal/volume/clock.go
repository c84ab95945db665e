package volume

import (
	"time"

	"golang.org/x/sys/unix"
)

// clock gives the times of updates. The kernel sets the times of writes from a
// coarse clock, and sometimes from a finer one; tools like make need all of a
// volume's times in the order of the events.
type clock struct {
	read      func() int64
	lastWrite int64
}

// maxLag is the most by which the coarse clock is behind.
const maxLag = int64(20 * time.Millisecond)

func (c *clock) now() int64 {
	if c.read != nil {
		return c.read()
	}
	var coarse unix.Timespec
	if unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &coarse) != nil {
		return time.Now().UnixNano()
	}
	if lag := c.lastWrite - coarse.Nano(); lag > 0 && lag < maxLag {
		return c.lastWrite
	}
	return coarse.Nano()
}

// ofWrite returns the time for a write that the kernel has dated mtime.
func (c *clock) ofWrite(mtime int64) int64 {
	if c.read != nil {
		return c.read()
	}
	c.lastWrite = mtime
	return mtime
}
