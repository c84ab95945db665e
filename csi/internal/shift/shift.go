// Package shift passes a node from one plugin to the next, so that a plugin that cannot
// serve never replaces one that can.
//
// A new plugin asks for the work. The old one hands it over, but keeps running, and takes the
// work back if the new one ends. The new one is ready only once it has served for the length of
// its trial. Until then Kubernetes keeps the old pod and stops the rollout, and an old plugin that
// has been told to stop all the same does not end.
//
// Plugins agree through lock files in the state directory, so all this works offline.
package shift

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"k8s.io/apimachinery/pkg/util/wait"
)

const pollInterval = 50 * time.Millisecond

// Plugin has the node's cache and mounts, from its start until Close.
type Plugin interface {
	// Serve returns when ctx ends, or when the plugin has failed.
	Serve(ctx context.Context) error
	// Close leaves the pods' mounts to the next plugin.
	Close() error
	// CanHandOver reports whether the pods' mounts would outlive Close.
	CanHandOver() bool
	// IsNeeded reports whether the node should have a plugin at all.
	IsNeeded() bool
}

// Config says how plugins take turns.
type Config struct {
	// Dir is the state directory.
	Dir string
	// Start starts the plugin, each time that this process gets the work. If onTrial, another
	// process can take the work back, so failing is better than giving up a pod's mount.
	Start func(onTrial bool) (Plugin, error)
	// StartTimeout bounds a Start on trial, during which programs wait.
	StartTimeout time.Duration
	// HandOverTimeout bounds the wait for this plugin to stop for a successor.
	HandOverTimeout time.Duration
	// Trial is how long a plugin must serve before it replaces another.
	Trial time.Duration
	// Patience is how long a plugin that is told to stop waits to be replaced.
	Patience time.Duration
	Log      *slog.Logger
}

// Shift is one process's part in that.
type Shift struct {
	cfg   Config
	locks *locks
	// isAsking is set while the process waits for its first turn, and hasPassed from the end of its trial.
	isAsking, hasPassed atomic.Bool
}

// Open prepares to Run. The caller must Close the result.
func Open(cfg Config) (*Shift, error) {
	locks, err := openLocks(cfg.Dir)
	if err != nil {
		return nil, err
	}
	return &Shift{cfg: cfg, locks: locks}, nil
}

// Close lets the other plugins go on without this one. If Run has failed, the process must end too.
func (s *Shift) Close() { s.locks.close() }

// Ready returns why this process cannot be relied on to serve the node, or nil. One that has
// handed over is still ready, because Kubernetes deletes at once an old pod that is not.
func (s *Shift) Ready() error {
	switch {
	case s.hasPassed.Load():
		return nil
	case !s.isAsking.Load():
		return errors.New("the plugin is starting, or is still on trial")
	case s.locks.anotherIs(staying):
		return errors.New("the plugin at work has not handed over; it does so only after its own trial, and while the keeper holds its mounts")
	}
	return nil // The plugin at work knows no roles. It is told to stop only once this one is ready.
}

// Run works whenever it is this process's turn. Once ctx has ended, it returns as soon as the node
// can do without the process, and after Patience at the latest.
func (s *Shift) Run(ctx context.Context) error {
	overdue, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() {
		if s.cfg.Patience > 0 {
			s.cfg.Log.Info("Staying until a successor has passed its trial", "atMost", s.cfg.Patience)
		}
		time.AfterFunc(s.cfg.Patience, cancel)
	})()
	stop := stopping{asked: ctx, overdue: overdue}

	hasTurn, err := s.awaitFirstTurn(ctx)
	for hasTurn && err == nil {
		var hasHandedOver bool
		if hasHandedOver, err = s.work(stop); err != nil || !hasHandedOver {
			break
		}
		hasTurn, err = s.standBy(stop)
	}
	return err
}

// stopping is how far the process is with being stopped.
type stopping struct{ asked, overdue context.Context }

func (s stopping) isAsked() bool { return s.asked.Err() != nil }

func (s *Shift) awaitFirstTurn(ctx context.Context) (hasTurn bool, err error) {
	if hasTurn, err = s.locks.tryWork(); err == nil && !hasTurn {
		s.cfg.Log.Info("Asking the plugin at work to hand over", "stateDir", s.cfg.Dir)
		if err := s.locks.ask(); err != nil {
			return false, err
		}
		s.isAsking.Store(true)
		hasTurn, err = poll(ctx, s.locks.tryWork)
		s.isAsking.Store(false)
	}
	if !hasTurn {
		return false, err
	}
	return true, errors.Join(s.locks.take(staying), s.locks.endAsking())
}

// work serves until another plugin is to, or until this process is to end.
func (s *Shift) work(stop stopping) (hasHandedOver bool, err error) {
	onTrial := !s.hasPassed.Load() && s.locks.anotherIs(staying)
	plugin, err := s.start(onTrial)
	if err != nil {
		return false, err
	}
	trialEnds := time.Now()
	if onTrial {
		trialEnds = trialEnds.Add(s.cfg.Trial)
		s.cfg.Log.Info("Serving on trial", "for", s.cfg.Trial)
	}

	serving, endServing := context.WithCancel(stop.overdue)
	served := make(chan error, 1)
	go func() {
		defer endServing()
		served <- plugin.Serve(serving)
	}()
	isProven := false
	_, err = poll(serving, func() (isOver bool, err error) {
		switch {
		case stop.isAsked() && (!plugin.IsNeeded() || s.locks.anotherIs(staying) && plugin.CanHandOver()):
			return true, nil
		// A trial is never cut short: an older plugin might take the work back, and this one never be ready.
		case isProven && s.locks.anotherIs(asking) && plugin.CanHandOver():
			hasHandedOver = true
			return true, nil
		case !isProven && !time.Now().Before(trialEnds):
			isProven = true
			s.hasPassed.Store(true)
			return false, s.locks.take(proven)
		}
		return false, nil
	})
	endServing()
	var giveUp <-chan time.Time
	if hasHandedOver {
		giveUp = time.After(s.cfg.HandOverTimeout)
	}
	closed := make(chan error, 1)
	go func() { closed <- errors.Join(<-served, plugin.Close()) }()
	select {
	case failure := <-closed:
		return hasHandedOver, errors.Join(err, failure)
	case <-giveUp:
		// The end of the process frees the node. The successor then starts as after a crash.
		return false, fmt.Errorf("the plugin has not handed over within %s", s.cfg.HandOverTimeout)
	}
}

// start gives up on a plugin that hangs while another could serve. Only the end of the process stops that one.
func (s *Shift) start(onTrial bool) (Plugin, error) {
	if !onTrial {
		return s.cfg.Start(false)
	}
	var plugin Plugin
	started := make(chan error, 1)
	go func() {
		var err error
		plugin, err = s.cfg.Start(true)
		started <- err
	}()
	select {
	case err := <-started:
		return plugin, err
	case <-time.After(s.cfg.StartTimeout):
		return nil, fmt.Errorf("the plugin has not started within %s, so the one before it takes the node back", s.cfg.StartTimeout)
	}
}

// standBy hands over, and waits until the work is free again or this process is to end.
func (s *Shift) standBy(stop stopping) (hasTurn bool, err error) {
	if err := s.locks.endWork(); err != nil {
		return false, err
	}
	s.cfg.Log.Info("Handed over to a successor; standing by in case it fails")
	_, err = poll(stop.overdue, func() (isOver bool, err error) {
		switch {
		case stop.isAsked() && s.locks.anotherIs(proven):
			return true, nil
		case s.locks.anotherIs(asking):
			return false, nil
		}
		hasTurn, err = s.locks.tryWork()
		return hasTurn, err
	})
	if hasTurn {
		s.cfg.Log.Warn("The successor has ended; taking the node back")
	}
	return hasTurn, err
}

// poll reports whether condition has come true before ctx has ended.
func poll(ctx context.Context, condition func() (bool, error)) (bool, error) {
	err := wait.PollUntilContextCancel(ctx, pollInterval, true, func(context.Context) (bool, error) { return condition() })
	if wait.Interrupted(err) {
		return false, nil
	}
	return err == nil, err
}
