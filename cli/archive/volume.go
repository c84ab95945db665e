package archive

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

// snapshotHold is longer than any outage that an export rides out.
const snapshotHold = time.Minute

// Export writes the named volume, as it is at one moment, to w as a tar stream.
// Unless the volume is a snapshot, it takes one for as long as that lasts.
func Export(ctx context.Context, client *rpc.Client, name string, w io.Writer, report func(Progress)) (Progress, error) {
	volume, err := client.Volume(ctx, name)
	if err != nil {
		return Progress{}, err
	}
	if !volume.ReadOnly {
		snapshot := fmt.Sprintf("%.200s.export-%.8s", name, strings.ToLower(rand.Text()))
		var release func()
		if volume, release, err = holdSnapshot(ctx, client, name, snapshot); err != nil {
			return Progress{}, err
		}
		defer release()
	}
	return write(ctx, client, volume, w, report)
}

// holdSnapshot makes a snapshot that lasts until release is called. If the export dies, or
// release cannot reach Vice, it lasts for snapshotHold more.
func holdSnapshot(ctx context.Context, client *rpc.Client, source, name string) (_ protocol.Volume, release func(), err error) {
	snapshot, err := client.HoldSnapshot(ctx, source, name, snapshotHold)
	if err != nil {
		return snapshot, nil, err
	}
	holding, stop := context.WithCancel(ctx)
	var renewals sync.WaitGroup
	renewals.Go(func() {
		for ticks := time.Tick(snapshotHold / 12); ; {
			select {
			case <-ticks:
				_, _ = client.HoldSnapshot(holding, source, name, snapshotHold) // the next may succeed
			case <-holding.Done():
				return
			}
		}
	})
	return snapshot, func() {
		stop()
		renewals.Wait()
		_ = discard(ctx, client, name) // it then expires
	}, nil
}

// discard deletes a volume, also after ctx has ended.
func discard(ctx context.Context, client *rpc.Client, name string) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	return client.DeleteVolume(ctx, name)
}

// Import fills the named volume, which must be empty, from a tar stream. If
// there is none it is created, and deleted again if the import fails.
func Import(ctx context.Context, client *rpc.Client, name string, r io.Reader, report func(Progress)) (Progress, error) {
	volume, err := client.CreateVolume(ctx, name, protocol.Settings{})
	created := err == nil
	if errors.Is(err, protocol.ErrVolumeExists) {
		volume, err = client.Volume(ctx, name)
	}
	if err != nil {
		return Progress{}, err
	}
	progress, err := fill(ctx, client, volume, r, report)
	if err == nil {
		return progress, nil
	}
	if created && discard(ctx, client, name) == nil || !created && progress.Entries == 0 {
		return progress, err
	}
	return progress, fmt.Errorf("%w; volume %q may hold a part of the stream", err, name)
}
