package maintenance

import (
	"context"
	"errors"
	"iter"
	"math"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/chunkstore"
	"github.com/kubecoda/kubecoda/vice/internal/disk"
	"github.com/kubecoda/kubecoda/vice/internal/quota"
	"github.com/kubecoda/kubecoda/vice/internal/service"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// policy is how eagerly garbage is collected.
type policy struct {
	interval time.Duration
	// linger is how long a version stays that no file has any more, for nodes that are reading it.
	linger time.Duration
	// grace shortens Config.UploadGrace.
	grace time.Duration
	// patience does the same for a node that pauses in a long upload.
	patience time.Duration
	// share is how much of a pack must be garbage for it to be rewritten.
	share float64
}

var policies = map[disk.Pressure]policy{
	disk.Roomy: {interval: time.Hour, linger: time.Hour, grace: forever, patience: forever, share: 0.5},
	disk.Tight: {interval: 5 * time.Minute, grace: time.Hour, patience: forever, share: 0.25},
	disk.Full:  {interval: 5 * time.Second, grace: 10 * time.Minute, patience: 10 * time.Minute, share: 0.05},
}

// forever is a time that does not pass, and that others can be added to.
const forever = math.MaxInt64 / 2

func (w *Worker) policy() policy {
	_, pressure := w.config.Disk.Usage()
	return w.policyAt(pressure)
}

func (w *Worker) policyAt(pressure disk.Pressure) policy {
	p, most := policies[pressure], w.config.UploadGrace
	p.linger, p.grace, p.patience = min(p.linger, most), min(p.grace, most), min(p.patience, most)
	return p
}

// collectIsDue lets collections take at most a fifth of the time.
func (w *Worker) collectIsDue(since time.Duration) bool {
	return since >= 4*time.Duration(w.collectTook.Load()) && (since >= w.policy().interval || w.deleted.Load())
}

// tidy collects garbage. The leader first lets go of what the group no longer needs.
func (w *Worker) tidy(ctx context.Context) (err error) {
	if w.config.Replica.Leads() {
		err = errors.Join(w.config.Service.Expire(ctx, max(w.config.UploadGrace, volume.AbandonedAfter)), w.config.Service.TrimHistory(ctx, service.KeptRemovals), w.config.Service.FoldLayers(ctx))
	}
	_, collectErr := w.collectAll(ctx, w.policy())
	return errors.Join(err, collectErr, w.config.Service.TidyShares(ctx))
}

func (w *Worker) collectAll(ctx context.Context, policy policy) (freed int64, err error) {
	deleted := w.deleted.Swap(false)
	ids, err := w.config.Chunks.Pools()
	if err != nil {
		return 0, err
	}
	began := time.Now()
	if freed, err = w.collect(ctx, ids, policy); errors.Is(err, protocol.ErrUnavailable) {
		w.deleted.CompareAndSwap(false, deleted)
	} else {
		w.collectTook.Store(int64(time.Since(began)))
	}
	return freed, err
}

// collect frees the chunks of some of this member's pools that no volume needs.
//
// The order is what makes it safe. First every pool starts to note what is put
// or asked about. Then a fence makes each commit that is under way start again,
// and ask again. Only then are the volumes read. So a chunk that a commit
// names is either found there or has been noted.
func (w *Worker) collect(ctx context.Context, ids []tree.ID, policy policy) (freed int64, err error) {
	if len(ids) == 0 {
		return 0, nil
	}
	w.collecting.Lock()
	defer w.collecting.Unlock()
	rooms, err := w.rooms()
	if err != nil {
		return 0, err
	}
	var sweeps []*sweep
	for _, id := range ids {
		pool, err := w.config.Chunks.Pool(id)
		if err != nil {
			return 0, err
		}
		sweeps = append(sweeps, &sweep{id: id, pool: pool, before: w.reading(id, rooms[id]), collection: pool.Collect()})
		defer pool.EndCollection()
	}
	if err := w.config.Replica.Fence(ctx); err != nil {
		return 0, err
	}
	for _, s := range sweeps {
		n, poolErr := w.sweep(ctx, s, policy)
		s.collection = nil // its marks are no longer needed
		freed, err = freed+n, errors.Join(err, poolErr)
	}
	if freed > 0 {
		w.config.Logger.Info("collected garbage", "bytes", freed)
	}
	return freed, err
}

// sweep is the collection of one pool.
type sweep struct {
	id         tree.ID
	pool       *chunkstore.Pool
	collection *chunkstore.Collection
	before     quota.Reading
	// stamps are those of the pool's volumes when they were marked.
	stamps map[tree.ID]uint64
	// uploading is for how long nodes have been uploading without getting to their commits.
	// That extends the grace: an upload can take any time.
	uploading time.Duration
}

func (w *Worker) sweep(ctx context.Context, s *sweep, policy policy) (freed int64, err error) {
	w.accounts.with(s.id, s.before, func(a *quota.Account) {
		// Uploads that make others wait get no more time than on a full disk, and abandoned ones none.
		if a.IsCrowded(s.before) {
			full := w.policyAt(disk.Full)
			policy.grace, policy.patience = full.grace, full.patience
		}
		if a.IsStalled(time.Now()) {
			policy.grace, policy.patience = min(policy.grace, quota.StalledAfter), 0
		}
	})
	used, err := w.mark(ctx, s, policy.patience)
	if err != nil && ctx.Err() == nil { // a lost index fails every collection until it is mended
		w.accounts.with(s.id, s.before, func(a *quota.Account) { a.Uncounted(s.before) })
	}
	if err != nil {
		return 0, err
	}
	if !used {
		delete(w.retired, s.id)
		w.accounts.close(s.id)
		return w.config.Chunks.Drop(s.id)
	}
	census, err := s.collection.Survey(ctx)
	if err != nil {
		return 0, err
	}
	w.retired[s.id] = s.stamps
	limits := chunkstore.Limits{Dead: max(quota.Slack, census.Needed), Linger: policy.linger, Grace: policy.grace + s.uploading}
	w.accounts.with(s.id, s.before, func(a *quota.Account) { limits.Pending = a.Keeps(census.Pending, s.before, time.Now()) })
	if census, err = s.collection.Sweep(ctx, limits); err != nil {
		return 0, err
	}
	w.accounts.with(s.id, s.before, func(a *quota.Account) { a.Collected(s.before, census.Needed, max(0, census.Pending)) })
	return s.pool.Compact(ctx, policy.share)
}

// UploadReportInterval is how often the leader is to hear of a node that uploads. It is
// well within any grace, which covers the chunks from before the first report.
func (w *Worker) UploadReportInterval() time.Duration {
	return w.policyAt(disk.Full).grace / 5
}

// mark marks what the volumes of a pool need at one moment, and reports whether there are any.
// It takes no notice of uploads that have been idle for longer than patience.
func (w *Worker) mark(ctx context.Context, s *sweep, patience time.Duration) (used bool, err error) {
	s.stamps = map[tree.ID]uint64{}
	err = w.config.Service.View(func(tx *kv.Tx) error {
		for v := range volume.All(tx) {
			if v.Pool() != s.id && v.ClaimsPool() != s.id {
				continue
			}
			used, s.uploading = true, max(s.uploading, v.LongestUpload(time.Now().UnixNano(), patience))
			if v.Pool() != s.id {
				continue
			}
			state := v.State()
			s.stamps[state.ID] = state.Stamp
			if err := forEach(ctx, v.Contents(0), s.collection.Mark); err != nil {
				return err
			}
			if err := forEach(ctx, v.Retired(w.retired[s.id][state.ID]), s.collection.Retire); err != nil {
				return err
			}
		}
		return nil
	})
	return used, err
}

func forEach(ctx context.Context, refs iter.Seq[content.Ref], do func(content.Ref) error) error {
	for ref := range refs {
		if err := errors.Join(ctx.Err(), do(ref)); err != nil {
			return err
		}
	}
	return nil
}
