package scrub

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// Work is counted in bytes read, and other work as the bytes that take about as long.
const (
	entryCost = 2 << 10
	openCost  = 16 << 10
	passCost  = 2 << 20
	// saveEvery is how much work a restart may repeat. A smaller cache is scrubbed without a write to the disk.
	saveEvery = 16 << 20
	// restRatio is how much longer than a pass the pause after it is.
	restRatio   = 100
	longestRest = 30 * 24 * time.Hour
)

// progressRows has at most one row.
const progressRows kv.Table[progress] = 's'

type progress struct {
	// After is the last object that the pass under way has checked, or zero between passes.
	After tree.ID `cbor:"1,keyasint,omitzero"`
	// Cost is the work of that pass so far, or of the last one.
	Cost int64 `cbor:"2,keyasint,omitzero"`
	// Ended is when the last pass ended, in Unix seconds. A wrong clock makes one pass early.
	Ended int64 `cbor:"3,keyasint,omitzero"`
}

// Pace is the rate at which all the volumes of a cache are scrubbed together.
type Pace struct {
	limiter    *rate.Limiter
	cacheBytes func() int64
}

// NewPace returns a pace of so many bytes a second, for a cache that now holds cacheBytes.
func NewPace(bytesPerSecond int64, cacheBytes func() int64) *Pace {
	return &Pace{limiter: rate.NewLimiter(rate.Limit(bytesPerSecond), content.MaxChunk), cacheBytes: cacheBytes}
}

func (p *Pace) wait(ctx context.Context, cost int64) (err error) {
	for ; cost > 0 && err == nil; cost -= content.MaxChunk {
		err = p.limiter.WaitN(ctx, int(min(cost, content.MaxChunk)))
	}
	return err
}

// rest returns the pause after a pass. It follows from the whole cache, so many volumes cost no more than one.
func (p *Pace) rest(cost int64) time.Duration {
	seconds := restRatio * float64(max(cost, p.cacheBytes(), passCost)) / float64(p.limiter.Limit())
	return time.Duration(min(seconds, longestRest.Seconds()) * float64(time.Second))
}

// Run compares each clean copy with its hash, again and again, until ctx ends. It mends
// what it finds, and counts as no use of a file.
func (s *Scrubber) Run(ctx context.Context, pace *Pace) {
	ctx = traffic.With(ctx, traffic.Hoard)
	p := &pass{Scrubber: s, pace: pace}
	err := s.meta.Read(func(c *cache.Cache) error {
		p.progress, _ = progressRows.Get(c.Tx(), nil)
		return nil
	})
	s.lastPass.Store(p.Ended)
	for {
		var pause time.Duration
		if err != nil {
			s.config.Logger.Error("cannot scrub the cache", "error", err)
			pause = pace.rest(p.Cost)
		} else if p.After.IsZero() {
			pause = p.restLeft()
		}
		select {
		case <-time.After(pause):
			err = p.run(ctx)
		case <-ctx.Done():
		}
		if ctx.Err() != nil {
			return
		}
	}
}

// pass goes through the copies of a volume in the order of their IDs.
type pass struct {
	*Scrubber
	progress
	pace *Pace
	// saved is the Cost that the store has.
	saved int64
}

func (p *pass) restLeft() time.Duration {
	shortest := time.Duration(restRatio * passCost / float64(p.pace.limiter.Limit()) * float64(time.Second))
	left := p.pace.rest(p.Cost) - time.Since(time.Unix(p.Ended, 0)).Abs()
	if p.Ended == 0 {
		return shortest
	}
	return max(left, shortest)
}

func (p *pass) spend(ctx context.Context, cost int64) error {
	p.Cost += cost
	return p.pace.wait(ctx, cost)
}

func (p *pass) run(ctx context.Context) error {
	if p.After.IsZero() {
		p.Cost, p.saved = 0, 0
	}
	for {
		var (
			ids  []tree.ID
			last tree.ID
			read int64
		)
		err := p.meta.Read(func(c *cache.Cache) error {
			ids, last, read = c.SomeCopies(p.After, scanStep)
			return nil
		})
		if err == nil {
			err = p.spend(ctx, read*entryCost)
		}
		if err == nil {
			err = p.checkAll(ctx, ids)
		}
		if err != nil {
			return err
		}
		if p.After = last; read < scanStep {
			return p.end()
		}
	}
}

func (p *pass) checkAll(ctx context.Context, ids []tree.ID) error {
	for _, id := range ids {
		if err := p.check(ctx, id); ctx.Err() != nil {
			return ctx.Err()
		} else if err != nil {
			p.config.Logger.Warn("cannot scrub a copy", "object", id, "error", err)
		}
		if p.After = id; p.Cost-p.saved >= saveEvery {
			if err := p.save(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (p *pass) end() error {
	p.After, p.Ended = tree.ID{}, time.Now().Unix()
	defer p.lastPass.Store(p.Ended)
	if p.Cost < saveEvery {
		return nil
	}
	return p.save()
}

func (p *pass) save() error {
	p.saved = p.Cost
	return p.meta.Write(func(c *cache.Cache) error {
		progressRows.Put(c.Tx(), nil, p.progress)
		return nil
	})
}

// check compares the copy of a file with its hash, if it is clean.
func (p *pass) check(ctx context.Context, id tree.ID) error {
	var file cacheFile
	err := p.meta.Read(func(c *cache.Cache) error {
		// What is doubted may have more bytes than its version, and has a check of its own.
		if e := c.Entry(id); p.isClean(e) && !p.isDoubted(e) {
			file = fileOf(e)
		}
		return nil
	})
	if err != nil || !file.held.Exists() {
		return err
	}
	if isWhole, err := p.isWhole(ctx, file.held); err != nil || isWhole || !p.isStillClean(file) {
		return err
	}
	mended, err := p.mendCopy(ctx, file)
	if err == nil {
		if isWhole, err := p.isWhole(ctx, file.held); err != nil || isWhole {
			return err
		}
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	isDropped, dropErr := p.drop(file)
	if !isDropped {
		return errors.Join(err, dropErr)
	}
	if mended == 0 {
		p.damaged.Add(1)
	}
	if err := p.config.Fetch(ctx, id); err != nil {
		return err
	}
	p.mended.Add(1)
	return nil
}

func (p *pass) isStillClean(file cacheFile) (isClean bool) {
	err := p.meta.Read(func(c *cache.Cache) error {
		isClean = p.stillClean(c, file) != nil
		return nil
	})
	return isClean && err == nil
}

// isWhole fails only for reasons that say nothing about the copy.
func (p *pass) isWhole(ctx context.Context, held cache.Copy) (bool, error) {
	if err := p.spend(ctx, openCost); err != nil {
		return false, err
	}
	file, err := p.config.Blobs.Open(held.Blob)
	var manifest *content.Manifest
	if err == nil {
		defer file.Close()
		_ = unix.Fadvise(file.Descriptor(), 0, 0, unix.FADV_NOREUSE) // it only spares the pages that programs use
		manifest, err = content.ScanFile(ctx, pacedFile{File: file, ctx: ctx, pass: p}, held.Content.Size+1, content.Ref{}, nil)
	}
	if blob.IsDamage(err) {
		return false, nil
	}
	return err == nil && manifest.Root == held.Content, err
}

// mendCopy mends the chunks of a clean copy that differ from their hashes. It returns how many it has met.
func (p *pass) mendCopy(ctx context.Context, file cacheFile) (met int, err error) {
	data, err := p.config.Blobs.Open(file.held.Blob)
	if err != nil {
		return 0, err
	}
	defer data.Close()
	root := file.held.Content
	for leaves, err := range content.Stretches(ctx, p.config.ChunkIndex, root, 0, root.Size) {
		if err != nil {
			return met, err
		}
		for _, leaf := range leaves {
			found, err := hashAt(pacedFile{File: data, ctx: ctx, pass: p}, leaf)
			if err == nil && found != leaf.Ref && p.isStillClean(file) {
				met++
				err = p.mend(ctx, flaw{node: file.node, blob: file.held.Blob, leaf: leaf, found: found})
			}
			if err != nil {
				return met, err
			}
		}
	}
	return met, nil
}

// pacedFile reads a blob at the pace of a pass.
type pacedFile struct {
	*blob.File
	ctx  context.Context
	pass *pass
}

func (f pacedFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.File.ReadAt(p, offset)
	f.pass.checked.Add(int64(n))
	if err := f.pass.spend(f.ctx, int64(n)); err != nil {
		return 0, err
	}
	return n, err
}
