package vicetest

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Disk is all that a Vice has written, as steps that write it again. The zero Disk is empty.
type Disk struct {
	mu    sync.Mutex
	steps []func(*vice) error
}

// Copy returns a copy of the disk as it is now.
func (d *Disk) Copy() *Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	return &Disk{steps: slices.Clone(d.steps)}
}

func (d *Disk) write(v *vice, step func(*vice) error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	err := step(v)
	if err == nil {
		d.steps = append(d.steps, step)
	}
	return err
}

// Start returns a Vice that runs on the disk. db must be empty.
func (d *Disk) Start(db *kv.DB, now func() time.Time) (protocol.Service, error) {
	v := &vice{db: db, disk: d}
	for _, step := range d.steps {
		if err := step(v); err != nil {
			return nil, err
		}
	}
	return v.serve(now), nil
}

// pool is a pool of chunks on a Disk.
type pool struct {
	content.Store
	vice *vice
	id   tree.ID
}

func (p pool) Put(ctx context.Context, chunks []content.Chunk) error {
	chunks = slices.Clone(chunks)
	return p.vice.disk.write(p.vice, func(v *vice) error { return v.memory(p.id).Put(ctx, chunks) })
}
