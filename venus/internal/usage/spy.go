package usage

import (
	"errors"
	"slices"

	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// maxSpies bounds the spies of a volume. A new one displaces the oldest, whose
// command may have been killed.
const maxSpies = 4

// spy records the files that programs open.
type spy struct {
	id        tree.ID
	opened    map[tree.ID]bool
	isPartial bool
}

func (s *spy) note(file tree.ID) {
	if len(s.opened) < hoardspec.MaxSpied {
		s.opened[file] = true
	} else if !s.opened[file] {
		s.isPartial = true
	}
}

// StartSpy starts to record the files that programs open, for StopSpy.
func (t *Tracker) StartSpy() (id tree.ID, err error) {
	t.meta.Lock()
	defer t.meta.Unlock()
	if err := t.Flush(); err != nil {
		return id, err
	}
	id = t.mint.Next()
	t.spies = append(t.spies[max(0, len(t.spies)+1-maxSpies):], &spy{id: id, opened: map[tree.ID]bool{}})
	return id, nil
}

// StopSpy returns the paths that those of the files have which still exist.
func (t *Tracker) StopSpy(id tree.ID) (uses hoardspec.Uses, err error) {
	var ended *spy
	err = t.ReadRanked(func(*cache.Cache) error {
		i := slices.IndexFunc(t.spies, func(s *spy) bool { return s.id == id })
		if i < 0 {
			return errors.New("the recording is lost: Venus has restarted, or too many others have been started since")
		}
		ended = t.spies[i]
		t.spies = slices.Delete(t.spies, i, i+1)
		return nil
	})
	if err != nil {
		return uses, err
	}
	uses.IsPartial = ended.isPartial
	for file := range ended.opened {
		err = errors.Join(err, t.meta.Read(func(c *cache.Cache) error {
			for _, link := range c.Object(file).Links {
				if path, isKnown := pathOf(c, link); isKnown {
					uses.Files = append(uses.Files, path)
				}
			}
			return nil
		}))
	}
	slices.Sort(uses.Files)
	return uses, err
}

// pathOf is tree.Path for a name that may lie in a directory that is not cached.
func pathOf(c *cache.Cache, link tree.Link) (path string, isKnown bool) {
	top := link
	if above := tree.Ancestry(c, link.Dir); len(above) > 0 {
		top = above[len(above)-1].Links[0]
	}
	return tree.Path(c, link), top.Dir == tree.Root
}
