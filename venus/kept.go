package venus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/internal/vicename"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// keptCaches holds, by ID in registryScope, the caches of volumes that Vice no longer has.
const keptCaches kv.Table[keptCache] = 'k'

// keptCache may have the last copies of files. It stays until it is salvaged, or a person deletes its archive.
type keptCache struct {
	Name string `cbor:"1,keyasint"`
	// Archive is the name of the file that has its unsent changes.
	Archive string `cbor:"2,keyasint"`
}

func (v *Venus) closedCache(id tree.ID) volume.Closed {
	return volume.Closed{ID: id, DB: v.db.DB, Blobs: blob.Dir(filepath.Join(v.dir.Path, filesName, id.String()))}
}

func (v *Venus) archiveOf(kept keptCache) string {
	return filepath.Join(v.dir.Path, archivesName, kept.Archive)
}

func (v *Venus) keptCaches() (all map[tree.ID]keptCache, err error) {
	all = map[tree.ID]keptCache{}
	err = v.db.View(registryScope, func(tx *kv.Tx) error {
		for id, kept := range keptCaches.Scan(tx, nil, nil) {
			all[tree.ID(id)] = kept
		}
		return nil
	})
	return all, err
}

// keptFor returns the kept caches of the volumes called name. In Kubernetes that includes those
// of earlier CodaVolumes of the same namespace and name.
func (v *Venus) keptFor(name string) (map[tree.ID]keptCache, error) {
	all, err := v.keptCaches()
	maps.DeleteFunc(all, func(_ tree.ID, kept keptCache) bool { return vicename.Reference(kept.Name) != vicename.Reference(name) })
	return all, err
}

// dropUnwantedCaches deletes the kept caches whose archives are gone.
func (v *Venus) dropUnwantedCaches() error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.closed {
		return errClosed
	}
	all, err := v.keptCaches()
	for id, kept := range all {
		if _, absence := os.Lstat(v.archiveOf(kept)); err != nil || !errors.Is(absence, fs.ErrNotExist) {
			continue
		}
		if err = v.destroyCache(id); err == nil {
			err = v.db.Update(registryScope, func(tx *kv.Tx) error {
				keptCaches.Delete(tx, id[:])
				return nil
			})
		}
	}
	return err
}

// salvage sends to the volume that has a's name what the node has of a lost volume: of the one
// called from, or else of those that have had this name.
func (v *Venus) salvage(ctx context.Context, a *attached, from string) (result control.Salvaged, err error) {
	from = cmp.Or(from, a.name)
	lost, _ := v.find(from)
	if lost != nil {
		lost.session.AwaitVerdict(ctx)
	}
	switch {
	case !v.IsGone(from):
	case lost == a:
		result.IsStillMounted = true
		err = a.session.Do(ctx, func(ctx context.Context, vice protocol.Service) (err error) {
			result.Objects, err = a.volume.Salvage(ctx, vice)
			return err
		})
		return result, err
	case lost != nil: // no volume has taken its name, so its cache is still open
		if _, err := v.forget(lost); err != nil {
			return result, err
		}
	}

	v.salvaging.Lock()
	defer v.salvaging.Unlock()
	caches, err := v.keptFor(from)
	if err != nil || len(caches) == 0 {
		return result, errors.Join(err, v.explainNoCache(from))
	}
	for id, kept := range caches {
		var sent int
		err := a.session.Do(ctx, func(ctx context.Context, vice protocol.Service) (err error) {
			sent, err = v.closedCache(id).Salvage(ctx, vice, a.name, v.config.Node)
			return err
		})
		if err == nil {
			err = os.Remove(v.archiveOf(kept))
		}
		if result.Objects += sent; err != nil {
			return result, err
		}
	}
	return result, errors.Join(v.dropUnwantedCaches(), a.session.Sync(ctx, a.volume))
}

func (v *Venus) explainNoCache(name string) error {
	all, _ := v.keptCaches() // they are only a hint
	var names []string
	for _, kept := range all {
		names = append(names, kept.Name)
	}
	if slices.Sort(names); len(names) > 0 {
		return fmt.Errorf("this node keeps nothing of a lost volume %q; choose with --from among %q", name, slices.Compact(names))
	}
	return errors.New("this node keeps nothing of any lost volume")
}

// describeKept says for a volume's status that the node has something to salvage for it, or is empty.
func (v *Venus) describeKept(name string) (string, error) {
	caches, err := v.keptFor(name)
	for _, kept := range caches {
		return fmt.Sprintf("this node keeps the cache of an earlier volume of this name; `coda salvage` brings its files back, and deleting %s gives them up", v.archiveOf(kept)), err
	}
	return "", err
}
