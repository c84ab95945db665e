package venus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/runs"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/fusefs"
	"github.com/kubecoda/kubecoda/venus/internal/hoard"
	"github.com/kubecoda/kubecoda/venus/internal/link"
	"github.com/kubecoda/kubecoda/venus/internal/locker"
	"github.com/kubecoda/kubecoda/venus/internal/peers"
	"github.com/kubecoda/kubecoda/venus/internal/reservation"
	"github.com/kubecoda/kubecoda/venus/internal/session"
	"github.com/kubecoda/kubecoda/venus/internal/sharing"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// Volume says where a volume is.
type Volume struct {
	Name string
	// Servers are the members of its storage group, or a balancer in front of
	// them, as HOST:PORT.
	Servers []string
	// TLSDir, if not empty, takes the place of Config.TLSDir and Config.Insecure
	// for this volume. Its files may come, or be renewed, later.
	TLSDir string
}

func (v Volume) validate() error {
	if err := protocol.CheckName("volume", v.Name); err != nil {
		return err
	}
	return rpc.CheckServers(v.Servers)
}

// registry holds the volumes that the node knows, by name, in registryScope.
const registry kv.Table[registration] = 'v'

var registryScope = []byte{'r'}

type registration struct {
	ID      tree.ID  `cbor:"1,keyasint"`
	Servers []string `cbor:"2,keyasint"`
	TLSDir  string   `cbor:"3,keyasint,omitzero"`
}

func registrationOf(id tree.ID, want Volume) registration {
	return registration{ID: id, Servers: slices.Compact(slices.Sorted(slices.Values(want.Servers))), TLSDir: want.TLSDir}
}

// linkKey is the same for volumes that can share a link.
func (r registration) linkKey() string { return strings.Join(r.Servers, ",") + "\x00" + r.TLSDir }

// attached is a volume that the node knows.
type attached struct {
	name         string
	known        registration
	volume       *volume.Volume
	session      *session.Session
	locker       *locker.Locker
	gate         *sharing.Gate
	hoard        *hoard.Hoard
	peers        *peers.Group
	reservations *reservation.Manager
	stopSession  func()

	// mounting is held while the mount changes.
	mounting sync.Mutex
	mount    *fusefs.Mount
	dir      string
}

var errClosed = errors.New("this Venus has been closed")

func (v *Venus) resumeVolumes() error {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.db.View(registryScope, func(tx *kv.Tx) error {
		for name, known := range registry.Scan(tx, nil, nil) {
			if err := v.attach(string(name), known); err != nil {
				return fmt.Errorf("opening volume %q in the cache: %w", name, err)
			}
		}
		return nil
	})
}

// attach opens a volume of the cache and starts its session. The caller holds v.mu.
func (v *Venus) attach(name string, known registration) error {
	logger := v.config.Logger.With("volume", name)
	s := session.New(v.linkTo(known), v.config.Ageing, logger)
	record, err := v.reservationRecord(known.ID)
	if err != nil {
		return err
	}
	group := v.uplink.site.Group(cmp.Or(record.Kept.ID, known.ID), s.Security)
	locks := locker.New(v.config.Node, s, logger)
	kept := v.mounts.kept[name]
	if kept.IsPaused() {
		s.SetPaused(true)
	}
	opened, err := volume.Open(volume.Config{
		Patience: v.config.DisconnectAfter, IsFenced: locks.IsFenced, Resumed: kept.Resumed(), FollowsScans: true,
		Archive:  func(write func(io.Writer) error) (string, error) { return v.archive(name, write) },
		IsAtomic: func() bool { return control.IsAtomicLocked(v.dir.Path, name) },
		ID:       known.ID, Node: v.config.Node, DB: v.db.DB, Unsynced: v.db.unsynced, Space: v.space, Mint: v.mint, Uplink: s, Neighbours: group, Logger: logger,
		Blobs: blob.Dir(filepath.Join(v.dir.Path, filesName, known.ID.String())), Mounting: datadir.MountingOf(v.dir.Path),
		InvalidDir: v.invalidDir(name),
	})
	if err != nil {
		return err
	}
	s.Present(opened.Follower.Position)
	reservations := v.newReservations(name, known.ID, record, opened, s, logger)
	gate := sharing.New(sharing.Config{Node: v.config.Node, Volume: opened, Uplink: s, Locks: locks, Logger: logger})
	if err := locks.Bind(opened, gate); err != nil {
		return errors.Join(err, opened.Close())
	}
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	leavePeers := v.joinPeers(name, group, opened)
	running.Go(func() { s.Run(ctx, opened) })
	running.Go(func() { locks.Run(ctx) })
	running.Go(func() { gate.Run(ctx) })
	running.Go(func() { reservations.Run(ctx) })
	running.Go(func() { opened.Scrubber.Run(ctx, v.scrub) })
	hoarded := hoard.New(hoard.Config{Volume: opened, Uplink: s, Space: v.space, Interval: v.config.HoardInterval, Grace: hoard.DefaultGrace, Logger: logger})
	running.Go(func() { hoarded.Run(ctx) })
	v.volumes[name] = &attached{name: name, known: known, volume: opened, session: s, locker: locks, gate: gate, hoard: hoarded, peers: group, reservations: reservations, stopSession: func() {
		stopSharing(gate, locks, opened)
		leavePeers()
		cancel()
		running.Wait()
	}}
	return nil
}

// leasePatience bounds the wait for Vice to keep the locks of a Venus that stops.
const leasePatience = time.Second

// stopSharing spares other nodes the wait for this one. With changes unsent it keeps its
// delegations, as the next process may be in time to send them first.
func stopSharing(gate *sharing.Gate, locks *locker.Locker, v *volume.Volume) {
	ctx, cancel := context.WithTimeout(context.Background(), leasePatience)
	defer cancel()
	locks.LeaseAll(ctx)
	if v.Pending() == 0 {
		gate.Holder.Leave()
	}
}

// linkTo returns the link to a storage group. The caller holds v.mu.
func (v *Venus) linkTo(known registration) *link.Link {
	key := known.linkKey()
	if v.links[key] == nil {
		v.links[key] = link.Start(link.Config{
			Servers: known.Servers, Security: v.config.security(known.TLSDir),
			Logger: v.config.Logger, IsBusy: v.space.IsDraining, DeadAfter: v.config.DisconnectAfter, Limits: v.uplink.limits,
		})
	}
	return v.links[key]
}

// dropUnusedLinks closes the links that no volume has. The caller holds v.mu.
func (v *Venus) dropUnusedLinks() {
	used := map[string]bool{}
	for _, a := range v.volumes {
		used[a.known.linkKey()] = true
	}
	for key, l := range v.links {
		if !used[key] {
			l.Close()
			delete(v.links, key)
		}
	}
}

func (v *Venus) register(name string, known registration) error {
	err := v.db.Update(registryScope, func(tx *kv.Tx) error {
		registry.Put(tx, []byte(name), known)
		keptCaches.Delete(tx, known.ID[:])
		return nil
	})
	if err != nil {
		return err
	}
	return v.db.Sync()
}

// SetServers gives a volume that the node knows new addresses and a new TLSDir,
// and does nothing about another.
func (v *Venus) SetServers(want Volume) error {
	if err := want.validate(); err != nil {
		return err
	}
	if security := v.config.security(want.TLSDir); security == (rpc.Security{}) {
		_, err := security.Credentials() // says what to give
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	a := v.volumes[want.Name]
	switch {
	case v.closed:
		return errClosed
	case a == nil:
		return nil
	}
	known := registrationOf(a.known.ID, want)
	if known.linkKey() == a.known.linkKey() {
		return nil
	}
	if err := v.register(want.Name, known); err != nil {
		return err
	}
	a.known = known
	a.session.SetLink(v.linkTo(known))
	v.dropUnusedLinks()
	return nil
}

func (v *Venus) find(name string) (*attached, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.closed {
		return nil, errClosed
	}
	if a := v.volumes[name]; a != nil {
		return a, nil
	}
	return nil, protocol.Errorf(protocol.ErrNoVolume, "this node does not know volume %q", name)
}

// Volumes returns the names of the volumes that the node knows, sorted.
func (v *Venus) Volumes() []string {
	v.mu.Lock()
	defer v.mu.Unlock()
	return slices.Sorted(maps.Keys(v.volumes))
}

// Attach makes a volume known to the node without mounting it, so that it can be
// hoarded. Only the first time needs a server.
func (v *Venus) Attach(ctx context.Context, want Volume) error {
	_, err := v.obtain(ctx, want)
	return err
}

// verdictWait is how long a known volume waits to hear whether Vice still has it.
const verdictWait = 300 * time.Millisecond

// obtain returns a volume, which it asks Vice for if the node does not know it.
func (v *Venus) obtain(ctx context.Context, want Volume) (*attached, error) {
	if err := v.SetServers(want); err != nil {
		return nil, err
	}
	old, err := v.find(want.Name)
	if err == nil {
		waitCtx, cancel := context.WithTimeout(ctx, verdictWait)
		defer cancel()
		old.session.AwaitVerdict(waitCtx)
		if !old.mayGiveWay() {
			return old, nil
		}
	}
	vice, err := rpc.Dial(ctx, want.Servers, v.config.security(want.TLSDir))
	if err != nil {
		return nil, fmt.Errorf("volume %q is not in this node's cache: %w", want.Name, err)
	}
	defer vice.Close()
	ctx = runs.PresentFixed(ctx, runs.Position{}) // so that Vice tells of all its runs
	state, err := vice.Volume(ctx, want.Name)
	if old != nil && (err == nil && state.ID == old.known.ID || errors.Is(err, protocol.ErrNoVolume) && old.mayHaveLastCopies()) {
		return old, nil
	} else if err != nil {
		return nil, err
	}
	root, err := vice.List(ctx, state.ID, tree.Root, state.Stamp)
	if err != nil {
		return nil, err
	}
	if old != nil {
		archive, err := v.forget(old)
		if err != nil {
			return nil, err
		} else if archive != "" {
			v.config.Logger.Warn("a new volume has the name of one that Vice has lost; `coda salvage` brings back what this node has of that", "volume", want.Name)
		}
	}
	a, err := v.adopt(want, state, root)
	if err == nil {
		a.session.AwaitVerdict(ctx)
	}
	return a, err
}

// mayGiveWay reports whether a new volume of a's name should take its place. One that was deleted
// with changes unsent stays until those are salvaged, as they may be meant for no other volume.
func (a *attached) mayGiveWay() bool {
	_, obstacle := a.session.State()
	isHeld := a.mountedAt() != "" || errors.Is(obstacle, protocol.ErrDeleted) && a.mayHaveLastCopies()
	return errors.Is(obstacle, protocol.ErrNoVolume) && !isHeld
}

// adopt adds a volume to the cache. If the node has kept a cache of it, it goes on with that.
func (v *Venus) adopt(want Volume, state protocol.Volume, root protocol.Listing) (*attached, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.closed {
		return nil, errClosed
	} else if current := v.volumes[want.Name]; current != nil {
		return current, nil
	}
	if isReopened, err := v.reopen(want.Name); isReopened {
		return v.volumes[want.Name], err
	}
	if err := v.checkNotKeptHere(state); err != nil {
		return nil, err
	}
	known := registrationOf(state.ID, want)
	if err := v.startReservationRecord(state.ID); err != nil {
		return nil, err
	}
	if err := volume.Init(v.db.DB, state, root); err != nil {
		return nil, err
	}
	if err := v.register(want.Name, known); err != nil {
		return nil, err
	}
	err := v.attach(want.Name, known)
	return v.volumes[want.Name], err
}
