package cluster

import (
	"context"
	"fmt"
	"time"
)

// Patience bounds every wait. It suits a two-core host on which all the tests start at once.
const Patience = 6 * time.Minute

// Eventually calls check until it returns nil. It gives up, with check's last
// complaint, after a few minutes or when one of the cluster's daemons exits.
// what names the condition, as in "the pod is ready".
func (c *Cluster) Eventually(ctx context.Context, what string, check func(context.Context) error) error {
	ctx, stop := context.WithTimeout(ctx, Patience)
	defer stop()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(c.alive, func() { cancel(context.Cause(c.alive)) })()

	var last error
	for {
		err := check(ctx)
		if err == nil {
			return nil
		}
		if last == nil || ctx.Err() == nil { // An interrupted check has nothing to tell.
			last = err
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("waiting until %s: %w\nlast: %w", what, context.Cause(ctx), last)
		case <-time.After(500 * time.Millisecond):
		}
	}
}

// Wait is `kubectl wait --for=condition object args…`, for an object that need
// not exist yet.
func (c *Cluster) Wait(ctx context.Context, condition, object string, args ...string) error {
	command := []string{"wait", "--timeout=20s", "--for=" + condition, object}
	if condition == "create" { // kubectl can wait for that only from 1.31 on.
		command = []string{"get", object}
	}
	args = append(command, args...)
	return c.Eventually(ctx, object+" meets "+condition, func(ctx context.Context) error {
		_, err := c.Kubectl(ctx, args...)
		return err
	})
}
