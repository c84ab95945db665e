package controllers

import (
	"context"
	"time"

	"github.com/kubecoda/kubecoda/internal/rpc"
)

const (
	// viceTimeout bounds one connection to Vice, with all that is asked on it.
	viceTimeout = 10 * time.Second
	// viceRetry is the longest wait before Vice is asked again after a failure, or
	// while a group changes. A new server's address takes a moment to be routed.
	viceRetry = 2 * time.Second
)

// viceDialer is how both reconcilers reach Vice.
type viceDialer struct{ security rpc.Security }

// call runs use on a connection to one of servers.
func (d viceDialer) call(ctx context.Context, servers []string, use func(context.Context, *rpc.Client) error) error {
	ctx, cancel := context.WithTimeout(ctx, viceTimeout)
	defer cancel()
	vice, err := rpc.Dial(ctx, servers, d.security)
	if err != nil {
		return err
	}
	defer vice.Close()
	return use(ctx, vice)
}
