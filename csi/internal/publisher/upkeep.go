package publisher

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/csi/internal/bind"
	"github.com/kubecoda/kubecoda/csi/internal/retryqueue"
)

// lastRetry bounds how long a pod keeps a dead mount that could be restored.
const lastRetry = 30 * time.Second

// Restore sees to what an earlier process published, and goes on trying until ctx
// ends. Mounts that the keeper has held need nothing.
func (p *Publisher) Restore(ctx context.Context) {
	targets := retryqueue.New(lastRetry)
	for _, pub := range p.ledger.all() {
		targets.Add(pub.Target)
	}
	targets.Run(ctx,
		func(ctx context.Context, target string) (time.Duration, error) { return 0, p.restore(ctx, target) },
		func(target string, err error) {
			p.log.Warn("Cannot restore a pod's mount; will try again", "target", target, "error", err)
		})
}

// restore covers a dead mount at target with a live one. kubelet does not
// publish again when it restarts a container, so nobody else would.
func (p *Publisher) restore(ctx context.Context, target string) error {
	unlock, err := p.targets.lock(ctx, target)
	if err != nil {
		return err
	}
	defer unlock()
	pub, ok := p.ledger.get(target)
	if !ok {
		return nil
	}
	device, err := bind.DeviceAt(target)
	if err != nil {
		return err
	}
	if device == bind.None {
		return p.ledger.remove(target) // The node has rebooted, and kubelet will ask again.
	}
	return p.attach(ctx, pub)
}

// Use is a CodaVolume that pods have, and its name at Vice.
type Use struct{ CodaVolume, Volume string }

// Uses returns the volumes that pods have, and whether any of them can write.
func (p *Publisher) Uses() map[Use]bool {
	uses := make(map[Use]bool)
	for _, pub := range p.ledger.all() {
		use := Use{pub.CodaVolume, pub.Volume.Name}
		uses[use] = uses[use] || !pub.Pod.ReadOnly
	}
	return uses
}

// VolumeAt returns the name at Vice of the volume that is published at target.
func (p *Publisher) VolumeAt(target string) (name string, isPublished bool) {
	pub, isPublished := p.ledger.get(target)
	return pub.Volume.Name, isPublished
}

// ErrVolumeInUse is how Withdraw refuses.
var ErrVolumeInUse = errors.New("a pod has the volume")

// Withdraw unmounts a volume that no pod has, and calls then before any can get it.
// If that succeeds, nothing is remembered of the volume.
func (p *Publisher) Withdraw(ctx context.Context, name string, then func() error) error {
	unlock, err := p.volumes.lock(ctx, name)
	if err != nil {
		return err
	}
	defer unlock()
	if err := p.unmount(name); err != nil {
		return err
	}
	if err := then(); err != nil {
		return err
	}
	return p.forgetGroups(name)
}

// unmount ends the mount of a volume that no pod has. The caller holds the volume's lock.
func (p *Publisher) unmount(name string) error {
	if slices.ContainsFunc(p.ledger.all(), func(pub publication) bool { return pub.Volume.Name == name }) {
		return ErrVolumeInUse
	}
	if dir, isMounted := p.venus.Mounts()[name]; isMounted {
		return errors.Join(p.venus.Unmount(dir), bind.Remove(dir))
	}
	return nil
}
