// Package forward lets any member answer any call: it serves reads from the
// member's own store and passes changes on to the leader.
package forward

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/disk"
	"github.com/kubecoda/kubecoda/vice/internal/maintenance"
	"github.com/kubecoda/kubecoda/vice/internal/replica"
	"github.com/kubecoda/kubecoda/vice/internal/service"
)

const handOverTimeout = 10 * time.Second

// Member implements protocol.Service and protocol.Operations.
type Member struct {
	*service.Service
	replica *replica.Replica
	worker  *maintenance.Worker
	disk    *disk.Guard

	revoked atomic.Pointer[revocations]
	// unreported has, for each uploader, the time of its first Put that the leader has not heard of.
	unreported sync.Map
}

var (
	_ rpc.Served          = (*Member)(nil)
	_ protocol.Operations = (*Member)(nil)
	_ rpc.Replicated      = (*Member)(nil)
)

// New returns the member that has these parts.
func New(volumes *service.Service, group *replica.Replica, worker *maintenance.Worker, guard *disk.Guard) *Member {
	return &Member{Service: volumes, replica: group, worker: worker, disk: guard}
}

// CutOff implements rpc.Replicated.
func (m *Member) CutOff() bool { return m.replica.CutOff() || m.replica.Lags() }

// leader is the calls that only the leader can answer.
type leader interface {
	protocol.Service
	protocol.UploadKeeper
	protocol.Revoker
	CloneVolume(ctx context.Context, source, name string, readOnly bool) (protocol.Volume, error)
	HoldSnapshot(ctx context.Context, source, name string, hold time.Duration) (protocol.Volume, error)
	SetMembers(ctx context.Context, members map[string]string) error
	HandOver(ctx context.Context, to string) error
}

// self is this member as the leader.
type self struct {
	*service.Service
	*replica.Replica
	disk *disk.Guard
}

func (s self) Reintegrate(ctx context.Context, id tree.ID, batch protocol.Batch) (protocol.Outcome, error) {
	if err := s.disk.RoomForBatch(0); err != nil {
		return protocol.Outcome{}, err
	}
	return s.Service.Reintegrate(ctx, id, batch)
}

func (s self) Stage(ctx context.Context, id tree.ID, staged protocol.Staged, index int, part []byte) error {
	if err := s.disk.RoomForBatch(int64(len(part))); err != nil {
		return err
	}
	return s.Service.Stage(ctx, id, staged, index, part)
}

// atLeader makes a call once, at the leader, and gives it up if that changes.
func (m *Member) atLeader(ctx context.Context, call func(context.Context, leader) error) error {
	ctx, current, release, err := m.replica.Leader(ctx)
	if err != nil {
		return err
	}
	defer release()
	switch {
	case current.Link == nil:
		err = call(ctx, self{m.Service, m.replica, m.disk})
	case rpc.IsRelayed(ctx):
		err = protocol.Errorf(protocol.ErrUnavailable, "Vice's leader has just changed")
	default:
		err = call(current.Link.Relay(rpc.PassCaller(ctx)))
	}
	return replica.Explain(ctx, err)
}

// Watch implements protocol.Service. A member without a quorum cannot know of
// commits, so it ends its callbacks.
func (m *Member) Watch(ctx context.Context, id tree.ID, changed func(protocol.Volume)) error {
	ctx, release := m.replica.WhileInTouch(ctx)
	defer release()
	return replica.Explain(ctx, m.Service.Watch(ctx, id, changed))
}

// Reintegrate implements protocol.Service.
func (m *Member) Reintegrate(ctx context.Context, id tree.ID, batch protocol.Batch) (outcome protocol.Outcome, err error) {
	defer m.endTurn(ctx, id)
	err = m.atLeader(ctx, func(ctx context.Context, l leader) (err error) {
		outcome, err = l.Reintegrate(ctx, id, batch)
		return err
	})
	return outcome, err
}

// Stage implements protocol.Service.
func (m *Member) Stage(ctx context.Context, id tree.ID, staged protocol.Staged, index int, part []byte) error {
	return m.atLeader(ctx, func(ctx context.Context, l leader) error { return l.Stage(ctx, id, staged, index, part) })
}

// CommitStaged implements protocol.Service.
func (m *Member) CommitStaged(ctx context.Context, id tree.ID, staged protocol.Staged) (outcome protocol.Outcome, missing []int, err error) {
	defer m.endTurn(ctx, id)
	err = m.atLeader(ctx, func(ctx context.Context, l leader) (err error) {
		outcome, missing, err = l.CommitStaged(ctx, id, staged)
		return err
	})
	return outcome, missing, err
}

// Resolve implements protocol.Service.
func (m *Member) Resolve(ctx context.Context, id tree.ID, resolution protocol.Resolution) error {
	return m.atLeader(ctx, func(ctx context.Context, l leader) error { return l.Resolve(ctx, id, resolution) })
}

// CreateVolume implements protocol.Admin.
func (m *Member) CreateVolume(ctx context.Context, name string, settings protocol.Settings) (state protocol.Volume, err error) {
	err = m.atLeader(ctx, func(ctx context.Context, l leader) (err error) {
		state, err = l.CreateVolume(ctx, name, settings)
		return err
	})
	return state, err
}

// UpdateVolume implements protocol.Admin.
func (m *Member) UpdateVolume(ctx context.Context, name string, settings protocol.Settings) (state protocol.Volume, err error) {
	err = m.atLeader(ctx, func(ctx context.Context, l leader) (err error) {
		state, err = l.UpdateVolume(ctx, name, settings)
		return err
	})
	return state, err
}

// DeleteVolume implements protocol.Admin.
func (m *Member) DeleteVolume(ctx context.Context, name string) error {
	return m.atLeader(ctx, func(ctx context.Context, l leader) error { return l.DeleteVolume(ctx, name) })
}

// CloneVolume implements protocol.Operations.
func (m *Member) CloneVolume(ctx context.Context, source, name string, readOnly bool) (state protocol.Volume, err error) {
	err = m.atLeader(ctx, func(ctx context.Context, l leader) (err error) {
		state, err = l.CloneVolume(ctx, source, name, readOnly)
		return err
	})
	return state, err
}

// HoldSnapshot implements protocol.Operations.
func (m *Member) HoldSnapshot(ctx context.Context, source, name string, hold time.Duration) (state protocol.Volume, err error) {
	err = m.atLeader(ctx, func(ctx context.Context, l leader) (err error) {
		state, err = l.HoldSnapshot(ctx, source, name, hold)
		return err
	})
	return state, err
}

// Revoke implements protocol.Revoker.
func (m *Member) Revoke(ctx context.Context, holder string) error {
	return m.atLeader(ctx, func(ctx context.Context, l leader) error { return l.Revoke(ctx, holder) })
}

// Reinstate implements protocol.Revoker.
func (m *Member) Reinstate(ctx context.Context, holder string) error {
	return m.atLeader(ctx, func(ctx context.Context, l leader) error { return l.Reinstate(ctx, holder) })
}

// SetMembers implements protocol.Operations.
func (m *Member) SetMembers(ctx context.Context, members map[string]string) error {
	return m.atLeader(ctx, func(ctx context.Context, l leader) error { return l.SetMembers(ctx, members) })
}

// HandOver implements protocol.Operations. Its success ends the leader's reign,
// so it has to outlast that.
func (m *Member) HandOver(ctx context.Context, to string) error {
	return m.atLeader(ctx, func(reign context.Context, l leader) error {
		lasting, cancel := context.WithCancel(context.WithoutCancel(reign))
		defer cancel()
		defer context.AfterFunc(ctx, cancel)()
		defer time.AfterFunc(handOverTimeout, cancel).Stop()
		return l.HandOver(lasting, to)
	})
}

// FoundGroup implements protocol.Operations.
func (m *Member) FoundGroup(ctx context.Context, members map[string]string) error {
	return m.replica.FoundGroup(ctx, members)
}

// Group implements protocol.Operations.
func (m *Member) Group(ctx context.Context) (protocol.Group, error) { return m.replica.Group(ctx) }

// Scrub implements protocol.Operations.
func (m *Member) Scrub(ctx context.Context) (protocol.Scrub, error) { return m.worker.Scrub(ctx) }
