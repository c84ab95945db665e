package holder

import "github.com/kubecoda/kubecoda/internal/delegation"

// recent is a set that keeps at least the last most paths that were added, and at most twice as many.
type recent struct {
	most int
	// count numbers the additions. The maps have the latest number of each path.
	count        uint64
	newer, older map[delegation.Path]uint64
	// older ends at the addition olderEnd. Paths up to the addition forgottenEnd may have been dropped.
	olderEnd, forgottenEnd uint64
}

func (r *recent) add(path delegation.Path) {
	if r.newer == nil || len(r.newer) == r.most {
		r.newer, r.older = map[delegation.Path]uint64{}, r.newer
		r.forgottenEnd, r.olderEnd = r.olderEnd, r.count
	}
	r.count++
	r.newer[path] = r.count
}

// since returns the paths that have been added since count had the given value.
func (r *recent) since(count uint64) (paths []delegation.Path) {
	for _, set := range [...]map[delegation.Path]uint64{r.newer, r.older} {
		for path, added := range set {
			if added > count {
				paths = append(paths, path)
			}
		}
	}
	return paths
}
