//go:build !cgo

package kv

// trim has nothing to do: without cgo, Pebble's blocks are Go's to collect.
func trim() {}
