package report

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/control"
)

// stallInterval is how often a sync looks whether its volume can get anywhere.
const stallInterval = 10 * time.Second

// Sync returns once Vice has every change made on this node so far. It waits for
// a slow link however long it takes, but not for one that is down.
func (s *Surveyor) Sync(ctx context.Context) error {
	isWritable := make(map[string]bool)
	for use, writable := range s.Publisher.Uses() {
		isWritable[use.Volume] = isWritable[use.Volume] || writable
	}
	names := s.Venus.Volumes()
	failures := make([]error, len(names))
	var running sync.WaitGroup
	for i, name := range names {
		running.Go(func() {
			status, err := s.Monitor.Status(ctx, name)
			if err == nil && (status.PendingRecords > 0 || isWritable[name]) {
				err = s.syncVolume(ctx, name)
			}
			if err != nil {
				failures[i] = fmt.Errorf("volume %s: %w", name, err)
			}
		})
	}
	running.Wait()
	return errors.Join(errors.Join(failures...), s.checkLeftovers())
}

func (s *Surveyor) checkLeftovers() error {
	paths, err := s.Venus.Leftovers()
	if len(paths) > 0 {
		return fmt.Errorf("it keeps changes that Vice may lack; copy what you need from %q on the node into the volume, then delete those", paths)
	}
	return err
}

func (s *Surveyor) syncVolume(ctx context.Context, name string) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	done := make(chan error, 1)
	go func() {
		_, err := control.Sync.Do(ctx, s.Monitor.Client(name), control.None{})
		done <- err
	}()
	for {
		select {
		case err := <-done:
			return err
		case <-time.After(stallInterval):
		}
		status, err := s.Monitor.Status(ctx, name)
		if err != nil {
			return err
		}
		if status.State == control.Disconnected || status.HeldFiles > 0 {
			return fmt.Errorf("%d changes are unsent: %s", status.PendingRecords, status.Reason)
		}
	}
}
