// Package publisher gives volumes to pods. Venus mounts each volume once, and
// every pod gets a bind mount of that.
//
// A target that was published is never left bare while its pod exists: a container
// started there would write to the node's disk. A dead mount stays until a live
// one covers it.
package publisher

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/util/wait"

	"github.com/kubecoda/kubecoda/csi/internal/bind"
	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus"
)

// mountTimeout ends the wait for Vice well before kubelet's own deadline, so
// that the pod's Event holds the cause.
const mountTimeout = 20 * time.Second

// Errors that Publish wraps, besides catalog.ErrDenied and catalog.ErrNameTaken.
var (
	ErrUnknownVolume = errors.New("this node knows no CodaVolume")
	ErrCannotMount   = errors.New("cannot mount CodaVolume")
	ErrTargetInUse   = errors.New("the target already holds another volume, or has other options")
	ErrDeleting      = errors.New("it is being deleted")
	ErrTaken         = errors.New("its claim is ReadWriteOncePod, and another pod has it")
)

// Request asks for a volume at a path.
type Request struct {
	// CodaVolume is a key of the catalog.
	CodaVolume string       `json:"codaVolume"`
	Target     string       `json:"target"`
	Options    bind.Options `json:"options"`
	Pod        Pod          `json:"pod"`
	// Exclusive, unless empty, is a volume handle that only one target may have.
	Exclusive string `json:"exclusive,omitempty"`
	// Claim, unless empty, is a volume handle that only one node may have.
	Claim string `json:"claim,omitempty"`
}

// Pod is what kubelet says of the pod that is to get a volume.
type Pod struct {
	Namespace string `json:"namespace"`
	// ReadOnly is set if its containers get read-only mounts, whatever the Options.
	ReadOnly bool `json:"readOnly"`
	// Group is its fsGroup, if HasGroup.
	Group    uint32 `json:"group"`
	HasGroup bool   `json:"hasGroup"`
}

// Publisher is safe for concurrent use, and no volume waits for another.
type Publisher struct {
	venus   *venus.Venus
	catalog *catalog.Catalog
	owners  *catalog.Owners
	ledger  *ledger
	log     *slog.Logger

	nodeIsGone NodeIsGone

	mountsDir  string
	scratchDir string
	groupsDir  string

	// A target's lock is taken before a volume's.
	targets, volumes locks
}

// New prepares dir, and removes the dead mounts that an earlier process left in it.
func New(dir string, v *venus.Venus, known *catalog.Catalog, owners *catalog.Owners, nodeIsGone NodeIsGone, log *slog.Logger) (*Publisher, error) {
	p := &Publisher{
		venus:      v,
		catalog:    known,
		owners:     owners,
		log:        log,
		nodeIsGone: nodeIsGone,
		mountsDir:  filepath.Join(dir, "mounts"),
		scratchDir: filepath.Join(dir, "scratch"),
		groupsDir:  filepath.Join(dir, "groups"),
	}
	ledgerDir := filepath.Join(dir, "published")
	for _, sub := range []string{p.mountsDir, p.scratchDir, p.groupsDir, ledgerDir} {
		if err := os.MkdirAll(sub, 0o700); err != nil {
			return nil, err
		}
	}
	resumed := slices.Collect(maps.Keys(v.Mounts()))
	if err := errors.Join(bind.Clear(p.scratchDir), bind.Clear(p.mountsDir, resumed...)); err != nil {
		log.Warn("Cannot clear old mounts", "error", err)
	}
	var err error
	p.ledger, err = openLedger(ledgerDir, log)
	return p, err
}

// Publish makes the volume appear at the target. It is idempotent, and needs no
// network for a volume that this node has mounted before.
func (p *Publisher) Publish(ctx context.Context, req Request) error {
	unlock, err := p.targets.lock(ctx, req.Target)
	if err != nil {
		return err
	}
	defer unlock()

	device, err := bind.DeviceAt(req.Target)
	if err != nil {
		return err
	}
	if old, ok := p.ledger.get(req.Target); ok && device != bind.None {
		req.Claim = old.Claim // The record of an earlier release has none, and the pod is running.
		if old.Request != req {
			return fmt.Errorf("%s: %w", req.Target, ErrTargetInUse)
		}
		return p.attach(ctx, old)
	}
	volume, err := p.LookUp(ctx, req.CodaVolume)
	if err != nil {
		return err
	}
	return p.attach(ctx, publication{req, volume.Place})
}

// LookUp returns a CodaVolume that new pods can have. It waits a moment for one that is so new
// that word of it is still on its way.
func (p *Publisher) LookUp(ctx context.Context, key string) (volume catalog.Volume, err error) {
	var ok bool
	_ = wait.PollUntilContextTimeout(ctx, 20*time.Millisecond, time.Second, true, func(context.Context) (bool, error) {
		volume, ok = p.catalog.Volumes()[key]
		return ok, nil
	}) // ok tells how it ended.
	switch {
	case !ok:
		err = fmt.Errorf("%w %q: check that it exists and is Ready, and that the node has reached the API server since", ErrUnknownVolume, key)
	case volume.Deleting:
		err = fmt.Errorf("CodaVolume %q: %w", key, ErrDeleting)
	}
	return volume, err
}

// isTaken reports whether another target has the exclusive handle that pub wants.
func (p *Publisher) isTaken(pub publication) bool {
	return pub.Exclusive != "" && slices.ContainsFunc(p.ledger.all(), func(other publication) bool {
		if other.Exclusive != pub.Exclusive || other.Target == pub.Target {
			return false
		}
		device, err := bind.DeviceAt(other.Target) // A record outlasts a reboot.
		return err == nil && device != bind.None
	})
}

// attach puts a live mount at the target, whose lock the caller holds.
func (p *Publisher) attach(ctx context.Context, pub publication) error {
	ctx, cancel := context.WithTimeout(ctx, mountTimeout)
	defer cancel()
	unlock, err := p.volumes.lock(ctx, pub.Volume.Name)
	if err != nil {
		return fmt.Errorf("%w %q: an earlier attempt has not ended: %w", ErrCannotMount, pub.CodaVolume, err)
	}
	defer unlock()

	if current := p.catalog.Volumes()[pub.CodaVolume]; current.Name == pub.Volume.Name && current.Group == pub.Volume.Group {
		if err := current.Admit(pub.Pod.Namespace, pub.Pod.ReadOnly); err != nil {
			return fmt.Errorf("CodaVolume %q: %w", pub.CodaVolume, err)
		}
		pub.Volume = current.Place // Its servers may have moved.
	}
	if err := p.owners.Claim(pub.Volume); err != nil {
		return fmt.Errorf("CodaVolume %q: %w", pub.CodaVolume, err)
	}
	source, err := p.mount(ctx, pub.Volume)
	if err != nil {
		return fmt.Errorf("%w %q: %w", ErrCannotMount, pub.CodaVolume, err)
	}
	device, err := bind.DeviceAt(pub.Target)
	if err != nil {
		return err
	}
	recorded := p.ledger.has(pub)
	if recorded && device == source {
		return nil
	}
	if !recorded && p.isTaken(pub) {
		return fmt.Errorf("CodaVolume %q: %w", pub.CodaVolume, ErrTaken)
	}
	if device == bind.None { // Otherwise the pod is running.
		done, err := p.reserve(ctx, pub)
		if err != nil {
			return err
		}
		defer done()
	}
	if err := p.admitGroup(ctx, pub); err != nil {
		return fmt.Errorf("%w %q for group %d: %w", ErrCannotMount, pub.CodaVolume, pub.Pod.Group, err)
	}
	// The record comes first: a mount without one would not be restored.
	if !recorded {
		if err := p.ledger.add(pub); err != nil {
			return err
		}
	}
	if err := bind.Mount(p.mountPoint(pub.Volume.Name), pub.Target, p.scratchDir, pub.Options); err != nil {
		// kubelet does not unpublish what has failed, and a record counts as a pod.
		return errors.Join(err, p.dropIfBare(pub.Target))
	}
	return nil
}

// dropIfBare forgets a target that has no mount, whose lock the caller holds.
func (p *Publisher) dropIfBare(target string) error {
	if device, err := bind.DeviceAt(target); err != nil || device != bind.None {
		return err
	}
	return p.ledger.remove(target)
}

// mount has Venus mount the volume, whose lock the caller holds.
func (p *Publisher) mount(ctx context.Context, volume catalog.Place) (bind.Device, error) {
	// The name becomes a path, and comes from a status that others may have written.
	if err := protocol.CheckName("volume", volume.Name); err != nil {
		return bind.None, err
	}
	// Vice may have a new volume of that name, which Venus takes up only with a new mount.
	if p.venus.IsGone(volume.Name) {
		if err := p.unmount(volume.Name); err != nil && !errors.Is(err, ErrVolumeInUse) {
			return bind.None, err
		}
	}
	dir := p.mountPoint(volume.Name)
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, os.ErrExist) {
		return bind.None, err
	}
	if err := p.venus.Mount(ctx, volume.ForVenus(), dir); err != nil {
		return bind.None, err
	}
	device, err := bind.DeviceAt(dir)
	if err == nil && device == bind.None {
		err = fmt.Errorf("something has unmounted %s", dir)
	}
	return device, err
}

func (p *Publisher) mountPoint(volume string) string { return filepath.Join(p.mountsDir, volume) }

// Unpublish removes the target. It is idempotent, deletes no file, and waits
// neither for Venus nor for the volume's log, which drains without a pod.
func (p *Publisher) Unpublish(ctx context.Context, target string) error {
	unlock, err := p.targets.lock(ctx, target)
	if err != nil {
		return err
	}
	defer unlock()
	if err := bind.Remove(target); err != nil {
		return err
	}
	return p.ledger.remove(target)
}
