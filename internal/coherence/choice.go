package coherence

import "time"

// Callback is a kind of callback.
type Callback string

// The kinds of callback.
const (
	NoCallback     Callback = "None"
	VolumeCallback Callback = "Volume"
	FileCallbacks  Callback = "Files"
)

const (
	// MaxObjects bounds the objects that one node can have callbacks on.
	MaxObjects = 1 << 16
	// fewObjects are cheap enough to name on every connection.
	fewObjects = 512
	// minWaste is the least that Auto puts up with.
	minWaste = 64
	// dwell is the least time under a volume callback before naming objects again.
	dwell = time.Second
	// idleAfter is the calm after which Auto gives file callbacks back.
	idleAfter = 10 * time.Minute
)

// Choice chooses between a volume callback and file callbacks, on one connection.
//
// A volume callback costs the changes that the node fetches in vain; file
// callbacks cost naming each cached directory. Auto names them only once it has
// wasted as much as that costs, so however the load shifts it spends at most
// about twice the least, and cannot flap.
type Choice struct {
	Held Callback
	// Wasted counts the changes fetched in vain under this volume callback.
	Wasted int
	// Calm is the time under a volume callback, or without a notice under file callbacks.
	Calm time.Duration
}

// Next returns the callback to hold. objects is the number to name, and eager is
// set if the volume asks for file callbacks and not for Auto.
func (c Choice) Next(belief Belief, objects int, eager bool) Callback {
	switch {
	case objects > MaxObjects:
		return VolumeCallback
	case c.Held == FileCallbacks && (belief.Outgrown || !eager && c.Calm >= idleAfter):
		return VolumeCallback
	case c.Held == FileCallbacks:
		return FileCallbacks
	case c.Held == VolumeCallback && c.Calm < dwell:
		return VolumeCallback
	case eager && (objects <= fewObjects || c.Wasted > 0), c.Wasted >= max(objects, minWaste):
		return FileCallbacks
	default:
		return VolumeCallback
	}
}
