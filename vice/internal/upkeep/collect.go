package upkeep

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/chunkstore"
	"github.com/kubecoda/kubecoda/vice/internal/disk"
	"github.com/kubecoda/kubecoda/vice/internal/service"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// policy is how eagerly garbage is collected.
type policy struct {
	interval time.Duration
	// grace shortens Config.UploadGrace.
	grace time.Duration
	// patience does the same for a node that pauses in a long upload.
	patience time.Duration
	// share is how much of a pack must be garbage for it to be rewritten.
	share float64
}

var policies = map[disk.Pressure]policy{
	disk.Roomy: {interval: time.Hour, grace: math.MaxInt64, patience: math.MaxInt64, share: 0.5},
	disk.Tight: {interval: 5 * time.Minute, grace: time.Hour, patience: math.MaxInt64, share: 0.25},
	disk.Full:  {interval: 5 * time.Second, grace: 10 * time.Minute, patience: 10 * time.Minute, share: 0.05},
}

func (k *Keeper) policy() policy {
	_, pressure := k.config.Disk.Usage()
	return policies[pressure]
}

// collectIsDue lets collections take at most a fifth of the time.
func (k *Keeper) collectIsDue(since time.Duration) bool {
	return since >= 4*time.Duration(k.collectTook.Load()) && (since >= k.policy().interval || k.deleted.Load())
}

// tidy collects garbage. The leader first lets go of what the group no longer needs.
func (k *Keeper) tidy(ctx context.Context) (err error) {
	if k.config.Replica.Leads() {
		err = errors.Join(k.config.Service.Expire(ctx, max(k.config.UploadGrace, volume.AbandonedAfter)), k.config.Service.TrimHistory(ctx, service.KeptRemovals), k.config.Service.FoldLayers(ctx))
	}
	_, collectErr := k.collect(ctx)
	return errors.Join(err, collectErr, k.config.Service.TidyShares(ctx))
}

// collect frees this member's chunks that no volume needs.
//
// The order is what makes it safe. First every pool starts to note what is put
// or asked about. Then a fence makes each commit that is under way start again,
// and ask again. Only then are the volumes read. So a chunk that a commit
// names is either found there or has been noted.
func (k *Keeper) collect(ctx context.Context) (freed int64, err error) {
	k.collecting.Lock()
	defer k.collecting.Unlock()
	policy := k.policy()
	deleted := k.deleted.Swap(false)
	ids, err := k.config.Chunks.Pools()
	if err != nil || len(ids) == 0 {
		return 0, err
	}
	uploading, err := k.longestUploads(min(k.config.UploadGrace, policy.patience))
	if err != nil {
		return 0, err
	}
	pools, collections := map[tree.ID]*chunkstore.Pool{}, map[tree.ID]*chunkstore.Collection{}
	for _, id := range ids {
		if pools[id], err = k.config.Chunks.Pool(id); err != nil {
			return 0, err
		}
		collections[id] = pools[id].Collect(min(k.config.UploadGrace, policy.grace) + uploading[id])
		defer pools[id].EndCollection()
	}
	if err := k.config.Replica.Fence(ctx); err != nil {
		k.deleted.CompareAndSwap(false, deleted)
		return 0, err
	}
	defer func(began time.Time) { k.collectTook.Store(int64(time.Since(began))) }(time.Now())
	for _, id := range ids {
		var n int64
		used, poolErr := k.mark(ctx, id, collections[id])
		if poolErr == nil && !used {
			n, poolErr = k.config.Chunks.Drop(id)
		} else if poolErr == nil {
			if poolErr = collections[id].Sweep(ctx); poolErr == nil {
				n, poolErr = pools[id].Compact(ctx, policy.share)
			}
		}
		delete(collections, id) // its marks are no longer needed
		freed, err = freed+n, errors.Join(err, poolErr)
	}
	if freed > 0 {
		k.config.Logger.Info("collected garbage", "bytes", freed)
	}
	return freed, err
}

// UploadReportInterval is how often the leader is to hear of a node that uploads. It is
// well within any grace, which covers the chunks from before the first report.
func (k *Keeper) UploadReportInterval() time.Duration {
	return min(k.config.UploadGrace, policies[disk.Full].grace) / 5
}

// longestUploads returns for how long nodes have been uploading to each pool without
// getting to their commits. That extends the pool's grace: an upload can take any time.
func (k *Keeper) longestUploads(patience time.Duration) (map[tree.ID]time.Duration, error) {
	longest := map[tree.ID]time.Duration{}
	return longest, k.config.Service.View(func(tx *kv.Tx) error {
		for v := range volume.All(tx) {
			age := v.LongestUpload(time.Now().UnixNano(), patience)
			longest[v.Pool()], longest[v.ClaimsPool()] = max(longest[v.Pool()], age), age
		}
		return nil
	})
}

// mark marks what the volumes of a pool need at one moment, and reports whether there are any.
func (k *Keeper) mark(ctx context.Context, pool tree.ID, collection *chunkstore.Collection) (used bool, err error) {
	err = k.config.Service.View(func(tx *kv.Tx) error {
		for v := range volume.All(tx) {
			if used = used || v.ClaimsPool() == pool; v.Pool() != pool {
				continue
			}
			used = true
			for ref := range v.Contents(0) {
				if err := errors.Join(ctx.Err(), collection.Mark(ref)); err != nil {
					return err
				}
			}
		}
		return nil
	})
	return used, err
}
