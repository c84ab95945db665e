package venus

import (
	"context"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/internal/control"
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
	if _, err := v.find(want.Name); err != nil {
		return err
	}
	if a.isMounted() {
		if a.dir == dir {
			return nil
		}
		return fmt.Errorf("volume %q is mounted at %q already; bind-mount that", want.Name, a.dir)
	}
	a.dir = dir
	a.mount, err = fusefs.Serve(a.volume, fusefs.Config{
		Dir: dir, Location: control.Location{CacheDir: v.dir.Path, Volume: want.Name},
		Passthrough: !v.config.NoPassthrough, Locker: a.locker, Logger: v.config.Logger.With("volume", want.Name),
	})
	return err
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
	if resolved, err := filepath.EvalSymlinks(dir); err == nil {
		dir = resolved
	}
	dir, _ = filepath.Abs(dir) // without a working directory nothing matches
	v.mu.Lock()
	all := slices.Collect(maps.Values(v.volumes))
	v.mu.Unlock()
	for _, a := range all {
		if at := a.mountedAt(); at != "" && at == dir {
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
