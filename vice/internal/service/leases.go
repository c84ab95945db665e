package service

import (
	"context"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// Lease implements protocol.Service.
func (s *Service) Lease(ctx context.Context, id tree.ID, want protocol.Lease) (grant protocol.Grant, err error) {
	if err := want.Validate(); err != nil {
		return grant, err
	}
	err = s.write(ctx, id, func(v *volume.Volume) error {
		now := s.config.Now()
		grant = v.Lease(want, func(request tree.ID) bool { return s.leases.age(want.File, request, now) >= protocol.LeaseTime })
		if grant.Blocker == nil && !want.Test {
			s.leases.age(want.File, want.Request, now)
		}
		return nil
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
