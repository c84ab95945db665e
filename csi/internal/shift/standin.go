package shift

import (
	"context"
	"errors"
	"runtime"
)

// StandIn serves for as long as no plugin's process uses dir, and ctx lasts. It returns at once
// if one does. A stand-in has no role, so its successor has no trial and nobody counts on it.
// The process must end afterwards.
func StandIn(ctx context.Context, dir string, start func() (Plugin, error)) error {
	locks, err := openLocks(dir)
	if err != nil {
		return err
	}
	// After a failure the cache may still be open, so the locks are left to go with the process.
	defer runtime.KeepAlive(locks)
	hasPlugin := func() bool { return locks.anotherIs(asking) || locks.anotherIs(staying) }
	if hasPlugin() {
		return nil
	}
	if hasTurn, err := locks.tryWork(); !hasTurn {
		return err
	}
	plugin, err := start()
	if err != nil {
		return err
	}
	serving, endServing := context.WithCancel(ctx)
	served := make(chan error, 1)
	go func() {
		defer endServing()
		served <- plugin.Serve(serving)
	}()
	_, err = poll(serving, func() (bool, error) { return hasPlugin() && plugin.CanHandOver(), nil })
	endServing()
	return errors.Join(err, <-served, plugin.Close())
}
