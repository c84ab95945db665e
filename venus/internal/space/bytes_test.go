package space

import (
	"context"
	"errors"
	"syscall"
	"testing"

	"github.com/kubecoda/kubecoda/venus/internal/priority"
)

// busyTenant has a hoard and nothing to evict, and is always sending.
type busyTenant struct {
	Tenant

	hoarded, unsent int64
	urged           func()
}

func (b busyTenant) Usage() Usage {
	return Usage{Bytes: b.hoarded + b.unsent, HoardedBytes: b.hoarded, UnsentBytes: b.unsent}
}

func (b busyTenant) Holding() (priority.Holding, error) {
	return priority.Holding{priority.TierOf(10, false): b.hoarded}, nil
}

func (busyTenant) Evictable(priority.Victims, int64) int64 { return 0 }
func (busyTenant) EmptyTrash() error                       { return nil }
func (busyTenant) IsDraining() bool                        { return true }
func (b busyTenant) Urge()                                 { b.urged() }

func TestReserveWaitsOnlyForRoomThatSendingCanMake(t *testing.T) {
	for bytes, want := range map[int64]error{400: context.Canceled, 401: syscall.ENOSPC} {
		ctx, stopWaiting := context.WithCancel(t.Context())
		s := New(t.TempDir(), 1000)
		s.Join(busyTenant{hoarded: 600, unsent: 100, urged: stopWaiting}, 0)
		if _, err := s.Reserve(ctx, bytes); !errors.Is(err, want) {
			t.Errorf("reserving %d bytes gives %v, want %v", bytes, err, want)
		}
	}
}
