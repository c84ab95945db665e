package venus

import (
	"context"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/venus/internal/fusefs"
)

// Mount mounts a volume at dir, which it creates, and clears of a dead mount,
// if need be. A volume that the node has mounted before needs no server. Each
// has one mount: mounting it again at the same place does nothing.
func (v *Venus) Mount(ctx context.Context, want Volume, dir string) error {
	if err := want.validate(); err != nil {
		return err
	}
	if a := v.mountedAt(dir); a != nil && a.name == want.Name {
		return v.SetServers(want)
	}
	dir, err := v.prepare(dir)
	if err != nil {
		return err
	}
	a, err := v.obtain(ctx, want)
	if err != nil {
		return err
	}
	a.mounting.Lock()
	defer a.mounting.Unlock()
	if current, err := v.find(want.Name); err != nil {
		return err
	} else if current != a {
		return fmt.Errorf("the cache of volume %q has just been replaced; try again", want.Name)
	}
	if a.isMounted() {
		if a.dir == dir {
			return nil
		}
		return fmt.Errorf("volume %q is mounted at %q already; bind-mount that", want.Name, a.dir)
	}
	if a.isPreempted() {
		return protocol.ErrPreempted
	}
	a.dir = dir
	a.mount, err = fusefs.Serve(a.volume, dir, v.mountConfig(a))
	return err
}

func (v *Venus) mountConfig(a *attached) fusefs.Config {
	return fusefs.Config{
		Location: control.Location{CacheDir: v.dir.Path, Volume: a.name}, Passthrough: !v.config.NoPassthrough,
		State: a.state, EnforceACLs: v.config.EnforceACLs,
		Keeper: v.mounts.keeper, Locker: a.locker, Gate: a.gate, Logger: v.config.Logger.With("volume", a.name),
	}
}

// state takes no lock that is held while a mount waits for its calls.
func (a *attached) state() control.State {
	if connected, _ := a.session.State(); !connected {
		return control.Disconnected
	}
	if a.session.Link().Estimate().IsWeak {
		return control.Weak
	}
	return control.Connected
}

// Mounts returns where volumes are mounted, by name.
func (v *Venus) Mounts() map[string]string {
	v.mu.Lock()
	all := slices.Collect(maps.Values(v.volumes))
	v.mu.Unlock()
	dirs := map[string]string{}
	for _, a := range all {
		if dir := a.mountedAt(); dir != "" {
			dirs[a.name] = dir
		}
	}
	return dirs
}

// SetGroups opens a mounted volume to groups. What belongs to one of them shows as it is
// stored, and all of them may read and write the rest. That lasts as long as the mount, or until
// the next call. Nothing is logged, and no other node sees it. Several groups need Config.EnforceACLs.
func (v *Venus) SetGroups(ctx context.Context, name string, groups []uint32) error {
	a, err := v.find(name)
	if err != nil {
		return err
	}
	if a.mountedAt() == "" {
		return fmt.Errorf("volume %q is not mounted", name)
	}
	return a.volume.Mount.SetGroups(ctx, groups)
}

// prepare makes dir fit to mount on, and returns its real path.
func (v *Venus) prepare(dir string) (string, error) {
	cache, err := filepath.EvalSymlinks(v.dir.Path)
	if err != nil {
		return "", err
	}
	if dir, err = fusefs.Prepare(dir); err == nil && (within(cache, dir) || within(dir, cache)) {
		err = fmt.Errorf("the mount point %q and the cache %q must not be inside each other", dir, v.dir.Path)
	}
	return dir, err
}

func within(path, dir string) bool {
	return strings.HasPrefix(path+"/", strings.TrimSuffix(dir, "/")+"/")
}

// Unmount unmounts the volume at dir, if there is one. It does not wait for the
// volume's changes to reach Vice; they go on doing so.
func (v *Venus) Unmount(dir string) error {
	if a := v.mountedAt(dir); a != nil {
		return a.unmount()
	}
	return nil
}

// Unmounted returns a channel that is closed once no volume is mounted at dir,
// whoever has unmounted it.
func (v *Venus) Unmounted(dir string) <-chan struct{} {
	if a := v.mountedAt(dir); a != nil {
		a.mounting.Lock()
		defer a.mounting.Unlock()
		if a.mount != nil {
			return a.mount.Ended()
		}
	}
	closed := make(chan struct{})
	close(closed)
	return closed
}

func (v *Venus) mountedAt(dir string) *attached {
	dir = fusefs.Resolve(dir)
	for name, at := range v.Mounts() {
		if a, err := v.find(name); err == nil && at == dir {
			return a
		}
	}
	return nil
}

// isMounted needs a.mounting held.
func (a *attached) isMounted() bool {
	if a.mount == nil {
		return false
	}
	select {
	case <-a.mount.Ended():
		return false
	default:
		return true
	}
}

func (a *attached) mountedAt() string {
	a.mounting.Lock()
	defer a.mounting.Unlock()
	if !a.isMounted() {
		return ""
	}
	return a.dir
}

func (a *attached) hasPassthrough() bool {
	a.mounting.Lock()
	defer a.mounting.Unlock()
	return a.isMounted() && a.mount.HasPassthrough()
}

func (a *attached) unmount() error {
	a.mounting.Lock()
	defer a.mounting.Unlock()
	if a.mount == nil {
		return nil
	}
	return a.mount.Unmount()
}

func (a *attached) leave() error {
	a.mounting.Lock()
	defer a.mounting.Unlock()
	if a.mount != nil {
		a.mount.Leave()
	}
	return nil
}

// setPaused disconnects the volume, or ends that, also for a Venus that takes its mount over.
func (a *attached) setPaused(paused bool) {
	a.mounting.Lock()
	defer a.mounting.Unlock()
	if paused {
		a.gate.Holder.Leave()
	}
	if a.session.SetPaused(paused); a.mount != nil {
		a.mount.SetPaused(paused)
	}
}
