package archive

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

// Export writes the named volume, as it is at one moment, to w as a tar stream.
// Unless the volume is a snapshot, it takes one for as long as that lasts.
func Export(ctx context.Context, client *rpc.Client, name string, w io.Writer, report func(Progress)) (_ Progress, err error) {
	volume, err := client.Volume(ctx, name)
	if err != nil {
		return Progress{}, err
	}
	if !volume.ReadOnly {
		snapshot := fmt.Sprintf("%.200s.export-%.8s", name, strings.ToLower(rand.Text()))
		if volume, err = client.CloneVolume(ctx, name, snapshot, true); err != nil {
			return Progress{}, err
		}
		defer func() {
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 15*time.Second)
			defer cancel()
			if deleteErr := client.DeleteVolume(ctx, snapshot); deleteErr != nil {
				err = errors.Join(err, fmt.Errorf("the export's snapshot %q is left, for you to delete: %w", snapshot, deleteErr))
			}
		}()
	}
	return write(ctx, client, volume, w, report)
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
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 15*time.Second)
	defer cancel()
	if created && client.DeleteVolume(ctx, name) == nil || !created && progress.Entries == 0 {
		return progress, err
	}
	return progress, fmt.Errorf("%w; volume %q may hold a part of the stream", err, name)
}
