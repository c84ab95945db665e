package service

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// abandonedAfter is when a lease that is not renewed goes although it blocks nobody.
const abandonedAfter = 24 * time.Hour

// Lease implements protocol.Service. A node that may only read gets only shared locks.
func (s *Service) Lease(ctx context.Context, id tree.ID, want protocol.Lease) (grant protocol.Grant, err error) {
	if err := want.Validate(); err != nil {
		return grant, err
	}
	err = s.write(ctx, id, func(v *volume.Volume) error {
		exclusive := slices.ContainsFunc(want.Locks, func(l protocol.Lock) bool { return l.Exclusive })
		if err := mayWrite(ctx, v.State()); err != nil && exclusive && !want.Test {
			return err
		}
		now := s.config.Now()
		grant, err = v.Lease(want, nodeOf(ctx), func(request tree.ID) bool { return s.leases.age(want.File, request, now) >= protocol.LeaseTime })
		if err == nil && grant.Blocker == nil && !want.Test {
			s.leases.age(want.File, want.Request, now)
		}
		return err
	})
	return grant, err
}

// leaseClock times leases from when this server first met their last renewal.
// That is never before the renewal, so no clock of another machine matters, and
// a new leader errs on the side of the holder.
type leaseClock struct {
	mu  sync.Mutex
	met map[leaseKey]meeting
}

type leaseKey struct {
	file   tree.ID
	holder tree.Session
}

type meeting struct {
	request tree.ID
	at      time.Time
}

// maxMeetings bounds the memory. Forgetting a lease only lets it live longer.
const maxMeetings = 1 << 16

func (c *leaseClock) age(file, request tree.ID, now time.Time) time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	key := leaseKey{file, request.Session()}
	if last, found := c.met[key]; found && last.request == request {
		return now.Sub(last.at)
	}
	if len(c.met) >= maxMeetings {
		c.met = nil
	}
	if c.met == nil {
		c.met = map[leaseKey]meeting{}
	}
	c.met[key] = meeting{request, now}
	return 0
}
