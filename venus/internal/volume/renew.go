package volume

import (
	"context"
	"errors"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/openfile"
)

// Renew puts other nodes' versions into the blobs of files, which programs may have open.
// Those that are outdated get the versions of one moment, all or none. The kernel may have the
// old bytes until the mount has settled.
func (v *Volume) Renew(ctx context.Context, vice protocol.Service, nodes ...Node) (err error) {
	for _, node := range nodes {
		if err := v.streams.Advance(node); err != nil {
			return err
		}
	}
	// A file that is removed or fetched meanwhile spoils one round, and is left out of the next.
	for range len(nodes) + 1 {
		if err = v.renewBlobs(ctx, vice, nodes); !errors.Is(err, openfile.ErrChanged) {
			break
		}
	}
	return err
}

func (v *Volume) renewBlobs(ctx context.Context, vice protocol.Service, nodes []Node) error {
	renewals, blobs, err := v.beginRenewals(nodes)
	for i := range renewals {
		if err != nil {
			break
		}
		var release func()
		if release, err = v.fillSpool(ctx, v.Fetcher.ChunksOfBlob(vice, blobs[i]), &renewals[i]); err == nil {
			defer release()
		}
	}
	v.meta.Lock()
	defer v.meta.Unlock()
	if err == nil {
		err = v.files.Renew(renewals)
	}
	for _, r := range renewals {
		v.trash.Discard(r.Spool)
		err = errors.Join(err, v.files.Release(r.Node, Access{Read: true}))
	}
	return err
}

// beginRenewals opens those of nodes that are outdated, sets a spool aside for each, and returns their blobs too.
func (v *Volume) beginRenewals(nodes []Node) (renewals []openfile.Renewal, blobs []uint64, err error) {
	v.meta.Lock()
	defer v.meta.Unlock()
	for _, node := range nodes {
		var (
			held       cache.Copy
			isOutdated bool
		)
		err = v.meta.View(func(c *cache.Cache) error {
			if e := c.ByNode(node); e != nil {
				held = e.Copy
			}
			s := v.StateOf(c, node)
			isOutdated = s.IsOutdated && !s.IsStreamed
			return nil
		})
		if err != nil {
			break
		} else if !isOutdated {
			continue
		}
		var opened Opened
		if opened, err = v.files.OpenToRenew(node, held); err != nil {
			break
		}
		renewals, blobs = append(renewals, openfile.Renewal{Node: node}), append(blobs, opened.Blob)
	}
	if err != nil || len(renewals) == 0 {
		return renewals, blobs, err
	}
	return renewals, blobs, v.meta.Update(func(c *cache.Cache) error {
		for i, r := range renewals {
			renewals[i], _ = v.files.Outdated(c, r.Node)
			renewals[i].Spool = c.NextNumber()
			c.Reserve(renewals[i].Spool)
		}
		return nil
	})
}

// fillSpool fetches what a renewal changes. It keeps room for that until release is called.
func (v *Volume) fillSpool(ctx context.Context, chunks content.Source, r *openfile.Renewal) (release func(), err error) {
	// Vice may have dropped the old version, and then all of the new one is fetched.
	if r.Kept, err = content.Common(ctx, chunks, r.From, r.To); err != nil && !errors.Is(err, content.ErrMissing) {
		return nil, err
	}
	var bytes int64
	gaps := content.Gaps(r.Kept, r.To.Size)
	for _, gap := range gaps {
		bytes += gap.To - gap.From
	}
	if release, err = v.config.Space.Reserve(ctx, 2*bytes); err != nil {
		return nil, err
	}
	spool, err := v.config.Blobs.Create(r.Spool)
	if err == nil {
		err = errors.Join(content.DownloadRanges(ctx, chunks, r.To, gaps, spool), spool.Truncate(r.To.Size), spool.Close())
	}
	if err != nil {
		release()
	}
	return release, err
}
