// Package traffic shares a node's uplink among its transfers. It estimates what
// the link carries, keeps little more than that in flight, and lets the most
// urgent transfers go first.
//
// About a quarter of a second of traffic is in flight, or one and a half round trips,
// and at least one chunk: that is all that an urgent call queues behind. A call is a
// quarter of that, so a broken connection loses little. An estimate leaves out Vice's
// time, and stands until a later transfer shows another.
package traffic

import "context"

// Class says how urgent a transfer is. A lower one goes first.
type Class int

// The classes.
const (
	// Miss is what a program is waiting for, and whatever has no other class.
	Miss Class = iota
	// Log is reintegration.
	Log
	// Bulk is the upload of a large file.
	Bulk
	// Hoard is what is fetched before anybody asks for it.
	Hoard

	classes
)

type classKey struct{}

// With returns a context whose transfers are of the given class.
func With(ctx context.Context, class Class) context.Context {
	return context.WithValue(ctx, classKey{}, class)
}

// ClassOf returns the class of the transfers that are made with ctx.
func ClassOf(ctx context.Context) Class {
	class, _ := ctx.Value(classKey{}).(Class)
	return class
}
