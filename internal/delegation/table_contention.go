package delegation

import (
	"hash/fnv"
	"maps"
	"time"
)

const (
	// contentionWindow is the time within which a directory's asker must change twice for the
	// directory to be contended. One change is only a node taking over from another.
	contentionWindow = 3 * time.Second
	// maxDirectories bounds the directories whose askers are remembered.
	maxDirectories = 4096
)

// contention finds the directories in which several nodes write by turns. It goes by hashes, as
// paths can be long. A collision only makes a delegation narrower.
type contention struct{ byHash map[uint64]turns }

type turns struct {
	asker Holder
	// The last two times at which the asker changed.
	changed, changedBefore time.Time
}

func hashOf(dir Path) uint64 {
	h := fnv.New64a()
	_, _ = h.Write([]byte(dir)) // never fails
	return h.Sum64()
}

// note records a request. Shared rights do not count, since they take no directory from its holder.
func (c *contention) note(now time.Time, asker Holder, needs []Scope) {
	for _, need := range needs {
		if need.Rights.IsShared() || need.Path == "" {
			continue
		}
		key := hashOf(need.Path.Parent())
		last, isKnown := c.byHash[key]
		switch {
		case !isKnown:
			c.makeRoom(now)
			c.byHash[key] = turns{asker: asker}
		case last.asker != asker:
			c.byHash[key] = turns{asker: asker, changed: now, changedBefore: last.changed}
		}
	}
}

func (c *contention) makeRoom(now time.Time) {
	if c.byHash == nil {
		c.byHash = map[uint64]turns{}
	}
	if len(c.byHash) < maxDirectories {
		return
	}
	maps.DeleteFunc(c.byHash, func(_ uint64, t turns) bool { return now.Sub(t.changed) >= contentionWindow })
	if len(c.byHash) > maxDirectories/2 { // or the next few requests would each search them all again
		clear(c.byHash)
	}
}

func (c *contention) isContended(now time.Time, dir Path) bool {
	return now.Sub(c.byHash[hashOf(dir)].changedBefore) < contentionWindow
}
