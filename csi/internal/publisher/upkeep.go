package publisher

import (
	"context"
	"errors"
	"slices"

	"github.com/kubecoda/kubecoda/csi/internal/bind"
	"github.com/kubecoda/kubecoda/venus"
)

// Run restores what an earlier process published, then keeps Venus in step with
// the catalog until ctx ends.
func (p *Publisher) Run(ctx context.Context) {
	for _, pub := range p.ledger.all() {
		if err := p.restore(ctx, pub.Target); err != nil && ctx.Err() == nil {
			p.log.Error("Cannot restore a pod's mount", "target", pub.Target, "error", err)
		}
	}
	for {
		p.follow(ctx)
		select {
		case <-p.changed:
		case <-ctx.Done():
			return
		}
	}
}

// Refresh tells Run that the catalog may have changed. It does not wait.
func (p *Publisher) Refresh() {
	select {
	case p.changed <- struct{}{}:
	default:
	}
}

// restore covers the dead mount at target with a live one. kubelet does not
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

// follow gives Venus the catalog's addresses, also for volumes that no pod uses
// and that may have a log to send, and unmounts those that have left the catalog.
func (p *Publisher) follow(ctx context.Context) {
	listed := make(map[string]bool)
	for _, volume := range p.catalog.Volumes() {
		listed[volume.Name] = true
		if err := p.venus.SetServers(venus.Volume{Name: volume.Name, Servers: volume.Servers}); err != nil {
			p.log.Error("Cannot set a volume's servers", "volume", volume.Name, "error", err)
		}
	}
	for key := range p.mounted.Range {
		if name, _ := key.(string); !listed[name] {
			if err := p.unmountIfUnused(ctx, name); err != nil && ctx.Err() == nil {
				p.log.Error("Cannot unmount a deleted volume", "volume", name, "error", err)
			}
		}
	}
}

func (p *Publisher) unmountIfUnused(ctx context.Context, name string) error {
	unlock, err := p.volumes.lock(ctx, name)
	if err != nil {
		return err
	}
	defer unlock()
	if slices.ContainsFunc(p.ledger.all(), func(pub publication) bool { return pub.Volume.Name == name }) {
		return nil
	}
	p.mounted.Delete(name)
	return errors.Join(p.venus.Unmount(p.mountPoint(name)), bind.Remove(p.mountPoint(name)))
}
