// Package losses lists the chunks that no member of a group has, so that the nodes which
// still cache them can send them again. The list is in memory, and each member finds its own.
package losses

import (
	"maps"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
)

const (
	// maxListed bounds the chunks that are listed for one volume.
	maxListed = 1 << 18
	// freshFor is how long a chunk stays listed although a check of the volume has not named it.
	// Such a check names only the versions above the chunks that it lacks.
	freshFor = time.Minute
)

// List is safe for concurrent use. The zero value is empty.
type List struct {
	mu      sync.Mutex
	volumes map[tree.ID]*volume
}

type volume struct {
	// since says when each chunk was first missed.
	since map[content.Ref]time.Time
	token uint64
}

// Add lists chunks, and reports whether any is new. Nodes hear of them only after Announce.
func (l *List) Add(id tree.ID, refs []content.Ref) (isNews bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, ref := range refs {
		v := l.obtain(id)
		if _, isListed := v.since[ref]; !isListed && len(v.since) < maxListed {
			v.since[ref], isNews = time.Now(), true
		}
	}
	return isNews
}

func (l *List) obtain(id tree.ID) *volume {
	if l.volumes == nil {
		l.volumes = map[tree.ID]*volume{}
	}
	if l.volumes[id] == nil {
		l.volumes[id] = &volume{since: map[content.Ref]time.Time{}}
	}
	return l.volumes[id]
}

// Announce changes the token of a volume that has losses.
func (l *List) Announce(id tree.ID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if v := l.volumes[id]; v != nil {
		v.token = rand.Uint64() | 1
	}
}

// Token returns a number that each Announce changes, or 0 if the volume has no losses.
func (l *List) Token(id tree.ID) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	if v := l.volumes[id]; v != nil {
		return v.token
	}
	return 0
}

// Remove takes chunks off the list.
func (l *List) Remove(id tree.ID, refs []content.Ref) {
	l.change(id, func(v *volume) {
		for _, ref := range refs {
			delete(v.since, ref)
		}
	})
}

// KeepOnly takes off the list all but refs and the fresh chunks.
func (l *List) KeepOnly(id tree.ID, refs []content.Ref) {
	isKept := map[content.Ref]bool{}
	for _, ref := range refs {
		isKept[ref] = true
	}
	l.change(id, func(v *volume) {
		maps.DeleteFunc(v.since, func(ref content.Ref, since time.Time) bool { return !isKept[ref] && time.Since(since) > freshFor })
	})
}

func (l *List) change(id tree.ID, edit func(*volume)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if v := l.volumes[id]; v != nil {
		if edit(v); len(v.since) == 0 {
			delete(l.volumes, id)
		}
	}
}

// Since returns when a chunk was first missed, if it is listed.
func (l *List) Since(id tree.ID, ref content.Ref) (since time.Time, isListed bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if v := l.volumes[id]; v != nil {
		since, isListed = v.since[ref]
	}
	return since, isListed
}

// Some returns at most limit of a volume's chunks, and others at each call if it has more.
func (l *List) Some(id tree.ID, limit int) (refs []content.Ref) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if v := l.volumes[id]; v != nil {
		for ref := range v.since {
			if refs = append(refs, ref); len(refs) == limit {
				break
			}
		}
	}
	return refs
}
