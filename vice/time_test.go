package vice

import (
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/failpoint"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// It slows every server of the process, so it runs alone.
func TestSlowDisksOnlySlowCommits(t *testing.T) {
	g := newGroup(t, 3).start()
	g[0].create("v", protocol.Settings{})
	var delay atomic.Int64
	defer delay.Store(0)
	failpoint.Watch(func(label string) {
		if label == "about to sync Raft's log" {
			time.Sleep(time.Duration(delay.Load()))
		}
	})

	// A busy machine may cause an election too, but slow syncs would cause one at every commit.
	delay.Store(int64(1800 * time.Millisecond))
	eventually(t, "a commit leaves the leader in place", func() error {
		reign := g[0].server.replica.ReignBegan()
		_, err := g[0].CreateVolume(t.Context(), fmt.Sprint("v", time.Now().UnixNano()), protocol.Settings{})
		if err == nil && g[0].server.replica.ReignBegan() != reign {
			err = errors.New("the leader has changed")
		}
		return err
	})

	// The three syncs of a vote take longer than a candidate waits at first.
	delay.Store(0)
	leader, followers := g.settle()
	delay.Store(int64(600 * time.Millisecond))
	check(t, leader.server.replica.Close()) // with no hand-over
	followers[0].create("later", protocol.Settings{})
}

func TestSnapshotGoesWhenItIsNoLongerHeld(t *testing.T) {
	t.Parallel()
	m := newMember(t, "a").start()
	m.create("v", protocol.Settings{})
	_, err := m.HoldSnapshot(t.Context(), "v", "v", time.Millisecond)
	wantError(t, err, protocol.ErrVolumeExists, "")

	held := must(m.HoldSnapshot(t.Context(), "v", "held", time.Hour))(t)
	for _, hold := range []time.Duration{time.Hour, time.Millisecond} {
		must(m.HoldSnapshot(t.Context(), "v", "left", hold))(t)
	}
	eventually(t, "the snapshot has gone", func() error {
		if volumes := must(m.Volumes(t.Context()))(t); len(volumes) != 2 {
			return fmt.Errorf("the volumes are %v", volumes)
		}
		return nil
	})
	if renewed := must(m.HoldSnapshot(t.Context(), "v", "held", time.Hour))(t); renewed.ID != held.ID || !held.ReadOnly {
		t.Errorf("the snapshot %+v became %+v", held, renewed)
	}
}
