package maintenance

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

const (
	// mendPause lets commits gather, and the chunks that are on their way arrive.
	mendPause = 100 * time.Millisecond
	// lostInterval is how often the others are asked again for what nobody had.
	lostInterval = time.Minute
)

var errUnheard = protocol.Errorf(protocol.ErrUnavailable, "some file contents are only on members that do not answer")

// mended is how far mend has come. It is not stored: a member that starts
// looks at everything once, and so notices whatever happened to its disk.
type mended struct {
	volumes map[tree.ID]progress
	// fence and at say when volumes with losses were last looked at in full.
	fence uint64
	at    time.Time
}

type progress struct {
	stamp uint64
	lost  int64
}

func (w *Worker) runMend(ctx context.Context) {
	var failure string
	for damaged := false; ; {
		_, advanced := w.config.Replica.StateMachine().Watch()
		began := time.Now()
		err := w.mend(ctx, damaged)
		w.report(ctx, "fetch all file contents", err, &failure)
		wait := lostInterval
		if damaged = damaged && err != nil; err != nil {
			wait, advanced = min(max(tick, time.Since(began)), retryInterval), nil
		}
		select {
		case <-advanced:
		case <-w.config.Chunks.Damaged():
			damaged = true
		case <-w.config.Service.Mended():
			damaged = true // the count of what is lost is out of date
		case <-time.After(wait):
		case <-ctx.Done():
		}
		if !sleep(ctx, mendPause) {
			return
		}
	}
}

// mend fetches the contents that this member's volumes name and that it lacks:
// those of the commits since the last call, or with everything, all.
func (w *Worker) mend(ctx context.Context, everything bool) error {
	w.mending.Lock()
	defer w.mending.Unlock()
	state := w.config.Replica.StateMachine()
	applied, fence := state.Applied(), state.LastFence()
	// After a change of members, which is a fence, another may have what was lost.
	retry := fence != w.mended.fence || time.Since(w.mended.at) >= lostInterval
	if retry {
		w.mended.fence, w.mended.at = fence, time.Now()
	}
	var failures error
	volumes := map[tree.ID]progress{}
	err := w.config.Service.View(func(tx *kv.Tx) error {
		for v := range volume.All(tx) {
			state := v.State()
			done := w.mended.volumes[state.ID]
			if everything || retry && done.lost > 0 {
				done = progress{}
			}
			if done.stamp != state.Stamp {
				lost, err := w.mendVolume(ctx, v, done.stamp)
				if failures = errors.Join(failures, err); err == nil {
					w.config.Service.NoteLosses(state.ID, lost, done.stamp == 0)
					done = progress{stamp: state.Stamp, lost: done.lost + int64(len(lost))}
				}
			}
			volumes[state.ID] = done
		}
		return nil
	})
	if err != nil {
		return err
	}
	w.noteProgress(volumes)
	if failures == nil {
		w.complete.Store(applied)
	}
	return failures
}

func (w *Worker) noteProgress(volumes map[tree.ID]progress) {
	for id := range w.mended.volumes {
		if _, exists := volumes[id]; !exists {
			w.deleted.Store(true)
		}
	}
	w.mended.volumes = volumes
	var lost int64
	for _, done := range volumes {
		lost += done.lost
	}
	if w.lost.Swap(lost) < lost {
		w.config.Logger.Error("no member has the contents of some files; `coda fsck` names them", "versions", lost)
	}
}

// mendVolume returns which of the versions needed since a stamp are lost. It
// goes on past those that are on silent members, and then fails.
func (w *Worker) mendVolume(ctx context.Context, v *volume.Volume, since uint64) (lost []content.Ref, err error) {
	pool, err := w.config.Chunks.Pool(v.Pool())
	if err != nil {
		return nil, err
	}
	if err := pool.Review(); err != nil {
		return nil, err
	}
	var unheard error
	for refs := range batches(v.Contents(since)) {
		has, err := pool.Holds(ctx, refs)
		if err != nil {
			return nil, err
		}
		if refs = absent(refs, has); len(refs) == 0 {
			continue
		}
		has, certain, err := w.config.Mirror.Fetch(ctx, v.Pool(), refs)
		if errors.Is(err, protocol.ErrNoSpace) {
			w.accounts.demand(v.Pool())
			// Until these are back no room is freed, so they cannot wait their turn.
			if indexes, _ := pool.LostIndexes(); len(indexes) > 0 {
				_, _, _ = w.config.Mirror.Fetch(ctx, v.Pool(), indexes) // the next pass tries again
			}
		}
		if err != nil {
			return nil, err
		}
		if lost = append(lost, absent(refs, has)...); !certain {
			unheard = errUnheard
		}
	}
	return lost, unheard
}

func absent(refs []content.Ref, has []bool) (missing []content.Ref) {
	for i, ref := range refs {
		if !has[i] {
			missing = append(missing, ref)
		}
	}
	return missing
}

func batches(refs iter.Seq[content.Ref]) iter.Seq[[]content.Ref] {
	return func(yield func([]content.Ref) bool) {
		var batch []content.Ref
		for ref := range refs {
			if batch = append(batch, ref); len(batch) == content.MaxCallChunks {
				if !yield(batch) {
					return
				}
				batch = nil
			}
		}
		if len(batch) > 0 {
			yield(batch)
		}
	}
}
