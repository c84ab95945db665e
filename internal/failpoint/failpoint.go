// Package failpoint marks the moments at which a crash is worth testing: where
// something reaches the disk or the network.
//
// Only a test binary can watch them. In any other they do nothing, whatever its
// flags, files and environment say.
package failpoint

import "sync/atomic"

var watcher atomic.Pointer[func(label string)]

// Pass marks a moment. label says what has just happened, or is about to.
func Pass(label string) {
	if watch := watcher.Load(); watch != nil {
		(*watch)(label)
	}
}

// Watch has every Pass of this process call watch, and wait for it. It is for
// tests alone, and one of them checks that nothing else calls it.
func Watch(watch func(label string)) { watcher.Store(&watch) }
