package holder

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kubecoda/kubecoda/internal/delegation"
)

// oneDisk is what the programs of all nodes would find if they shared a disk. The site's lock guards it.
type oneDisk struct {
	latest versions
	// calls are those under way.
	calls map[*Use]*node
	// before has, by path, the last write of the program that has last released it.
	before map[delegation.Path]versions
}

func TestNodesTakeTurnsThroughResetsAndChangesOfLeader(t *testing.T) {
	const seeds, nodes, programs, calls = 40, 3, 3, 40
	for seed := range uint64(seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := newSite(t)
				disk := &oneDisk{latest: versions{}, calls: map[*Use]*node{}, before: map[delegation.Path]versions{}}
				var (
					running sync.WaitGroup
					all     []*node
				)
				for i := range uint64(nodes) {
					n := s.node()
					all = append(all, n)
					for j := range uint64(programs) {
						running.Go(func() { disk.runProgram(n, rand.New(rand.NewPCG(seed, 1+i*programs+j)), calls) })
					}
				}
				random := rand.New(rand.NewPCG(seed, 0))
				for _, fault := range []func(){s.resetStreams, s.changeLeader, s.resetStreams, s.changeLeader} {
					time.Sleep(time.Duration(random.IntN(1000)) * delay)
					fault()
				}
				running.Wait()
				time.Sleep(2 * delegation.Grace)
				for _, n := range all {
					n.wantAtRest()
				}
			})
		})
	}
}

func randomNeed(random *rand.Rand) delegation.Scope {
	paths := [...]delegation.Path{"/f", "/a", "/a/f", "/a/g", "/b/f", "/b/c", "/b/c/f", "/b/c/g"}
	rights := [...]delegation.Rights{delegation.Write, delegation.Write, delegation.All, delegation.Lock, delegation.ShareLock, delegation.Append}
	return delegation.Scope{Path: paths[random.IntN(len(paths))], Rights: rights[random.IntN(len(rights))]}
}

func (d *oneDisk) runProgram(n *node, random *rand.Rand, calls int) {
	lastWrite := versions{}
	for range calls {
		time.Sleep(time.Duration(random.IntN(10)) * delay)
		needs := []delegation.Scope{randomNeed(random)}
		if random.IntN(4) == 0 {
			needs = append(needs, randomNeed(random))
		}
		var use *Use
		wantToTake(n.t, fmt.Sprint("a call that needs ", needs), 0, 6*time.Second, func() { use = n.begin(needs...) })
		if use == nil {
			n.t.Errorf("a call that needs %v goes on without a delegation", needs)
			return
		}
		n.edit(func() { d.enter(n, use) })
		time.Sleep(time.Duration(random.IntN(3)) * delay)
		for _, need := range needs {
			switch {
			case need.Rights.Has(delegation.Write):
				lastWrite = d.write(n, need.Path)
			case need.Rights == delegation.Lock:
				n.NoteRelease(need.Path)
				n.edit(func() { d.before[need.Path] = lastWrite })
			}
		}
		n.edit(func() { delete(d.calls, use) })
		if random.IntN(20) == 0 {
			use.Linger()
		} else {
			use.End()
		}
	}
}

// enter checks a call that has just begun. The caller holds the site's lock.
func (d *oneDisk) enter(n *node, use *Use) {
	for other, by := range d.calls {
		if by != n && delegation.Conflict(use.needs, other.needs) {
			n.t.Errorf("two nodes have %v and %v at once", use.needs, other.needs)
		}
	}
	d.calls[use] = n
	for _, need := range use.needs {
		if !need.Rights.Has(delegation.ShareLock) {
			continue
		}
		for path, version := range d.before[need.Path] {
			if n.seen[path] < version {
				n.t.Errorf("the next holder of %s sees version %d of %s, not %d", need.Path, n.seen[path], path, version)
			}
		}
	}
}

func (d *oneDisk) write(n *node, path delegation.Path) (written versions) {
	n.edit(func() {
		want(n.t, "the version of "+string(path), n.seen[path], d.latest[path])
		d.latest[path]++
		n.seen[path], n.unsent[path] = d.latest[path], d.latest[path]
		written = versions{path: d.latest[path]}
	})
	return written
}
