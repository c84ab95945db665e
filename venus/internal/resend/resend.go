// Package resend gives Vice back the commits that it has lost, from a node's cache.
//
// Every call presents the state that the node has seen, and Vice refuses it if its own history
// lacks that state. The node then works as if it were cut off, while it takes these steps:
//
//	find      compare the two lists of runs, for the last stamp that both sides have;
//	send      upload what the cache has beyond that stamp, and have Vice commit it in one step;
//	rewind    move the cache to Vice's history;
//	validate  compare all that is cached with Vice's objects.
//
// The change log waits meanwhile, since it builds on what was lost. Each step is safe to repeat.
package resend

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"time"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/runs"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/follow"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
)

// reports has one row, among the volume's: the last loss that the node has found.
const reports kv.Table[control.Rollback] = 'J'

// Config is what a Resender works with.
type Config struct {
	// Node is the name of this machine.
	Node     string
	DB       *kv.DB
	Meta     *metadata.Store
	Blobs    blob.Dir
	Follower *follow.Follower
	// Archive keeps what write writes until a person deletes it. It is for a node that may not write to the volume.
	Archive func(write func(io.Writer) error) (path string, err error)
	Logger  *slog.Logger
}

// Resender heals one volume. Only one call of Heal may be under way.
type Resender struct {
	config Config
	source source
}

// New returns the Resender of a volume.
func New(config Config) *Resender {
	// Its batches have a session of their own, since the log's frozen batch must stay the last of its.
	return &Resender{config: config, source: source{node: config.Node, meta: config.Meta, blobs: config.Blobs, mint: tree.NewMint()}}
}

// IsHealing reports whether Heal has begun, perhaps in an earlier process, and has yet to succeed.
func (r *Resender) IsHealing() bool {
	fork := r.config.Follower.Fork()
	return fork.IsUnsent || fork.IsUnvalidated
}

// Last describes the last loss that the node has found, or is nil.
func (r *Resender) Last() (last *control.Rollback, err error) {
	err = r.config.Meta.Read(func(c *cache.Cache) error {
		if report, found := reports.Get(c.Tx(), nil); found {
			last = &report
		}
		return nil
	})
	return last, err
}

// Heal is for a node whose calls fail with protocol.ErrForked, or that IsHealing. It returns
// once Vice has all that the node could give it, and the cache has Vice's objects.
func (r *Resender) Heal(ctx context.Context, vice protocol.Service) error {
	follower := r.config.Follower
	if fork := follower.Fork(); fork.IsUnvalidated && !fork.IsUnsent {
		if err := follower.Refresh(ctx, vice, 0); !errors.Is(err, protocol.ErrForked) {
			return err
		}
	}
	state, err := protocol.Current(runs.PresentFixed(ctx, runs.Position{}), vice, follower.State())
	if err != nil {
		return err
	}
	// Vice could go back once more, and the fork would then lie elsewhere.
	pinned := runs.PresentFixed(ctx, runs.Position{Run: state.Run, Stamp: state.Stamp})
	lost, err := r.find(pinned, vice, state)
	if err != nil {
		return err
	}
	if lost.Fork == lost.History.Stamp && !follower.Fork().IsUnvalidated {
		return follower.Rejoin(ctx, func(c *cache.Cache) {
			c.NoteState(state)
			c.Totals.Fork = cache.Fork{}
		})
	}

	report := control.Rollback{Found: time.Now().UTC(), From: lost.History.Stamp, To: lost.Fork}
	if state.ReadOnly {
		report.Archive, err = r.source.archive(pinned, vice.Chunks(state.ID), lost, r.config.Archive)
	} else {
		report.Resent, report.Lacked, err = r.source.send(pinned, vice, state.ID, lost)
	}
	if err == nil {
		err = r.rewind(pinned, vice, state, report)
	}
	if err != nil {
		return err
	}
	r.config.Logger.Warn(report.String())
	return follower.Refresh(ctx, vice, 0)
}

func historyOf(state protocol.Volume) runs.History {
	return runs.History{Runs: []runs.Run{{}}}.With(state.Runs, state.Stamp)
}

// find returns what the cache has beyond the fork. From then on none of that is evicted.
func (r *Resender) find(ctx context.Context, vice protocol.Service, state protocol.Volume) (*bundle, error) {
	var (
		lost         *bundle
		isRunUnknown bool
	)
	err := r.config.Meta.Write(func(c *cache.Cache) error {
		own, fork := c.History(), &c.Totals.Fork
		lost = gatherBases(c, own.Common(historyOf(state)))
		isRunUnknown = c.Totals.Volume.Run == 0 && state.Stamp >= own.Stamp
		if !fork.IsUnvalidated || lost.Fork < fork.Stamp {
			fork.Stamp = lost.Fork
		}
		fork.IsUnsent = true
		return nil
	})
	if err != nil || !isRunUnknown {
		return lost, err
	}
	// The stamp is from release 1, which knows no runs. Only the objects can show a loss.
	isLost, err := lacksAny(ctx, vice, state, lost)
	if err == nil && !isLost {
		lost.Fork, lost.Objects = lost.History.Stamp, nil
	}
	return lost, err
}

// lacksAny reports whether Vice's changes since the supposed fork show that it has not had some object's state.
func lacksAny(ctx context.Context, vice protocol.Service, state protocol.Volume, lost *bundle) (bool, error) {
	unexplained := map[tree.ID]tree.Object{}
	for _, o := range lost.Objects {
		if o.Object.Stamp > lost.Fork && o.Object.Exists() {
			unexplained[o.Object.ID] = o.Object
		}
	}
	for since := lost.Fork; len(unexplained) > 0 && since < state.Stamp; {
		page, err := vice.Changes(ctx, state.ID, since, state.Stamp)
		if err != nil || since < page.Volume.Horizon {
			return false, err
		}
		for _, o := range page.Objects {
			own := unexplained[o.ID]
			if o.Stamp > own.Stamp || o.Stamp == own.Stamp && o.Ctime == own.Ctime && o.Version == own.Version {
				delete(unexplained, o.ID)
			}
		}
		since, state = page.Stamp, page.Volume
	}
	return len(unexplained) > 0, nil
}

// rewind moves the cache to the history that Vice has now, which before was at the given state.
func (r *Resender) rewind(ctx context.Context, vice protocol.Service, before protocol.Volume, report control.Rollback) error {
	state, err := protocol.Current(ctx, vice, before)
	if err != nil {
		return err
	}
	state.Runs = historyOf(before).With(state.Runs, state.Stamp).Runs
	err = r.config.Follower.Rejoin(ctx, func(c *cache.Cache) {
		c.Rewind(report.To, state)
		reports.Put(c.Tx(), nil, report)
	})
	if err != nil {
		return err
	}
	return r.config.DB.Sync()
}
