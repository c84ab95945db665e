package scenario

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path"
	"slices"
	"syscall"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

// This is the simulation's first property, in fewer histories but on real mounts.
func TestRandomHistoriesConvergeAndLoseNothing(t *testing.T) {
	t.Parallel()
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			random := rand.New(rand.NewPCG(seed, 0))
			nodes := rig.NewSite(t).Nodes(3, rig.Files{"a/a": "1", "b": "2"})
			live := map[string]bool{"1": true, "2": true}
			for round := range 6 {
				// Apart, each node's view is its own, so the test knows what it has seen.
				for _, n := range nodes {
					n.Disconnect()
				}
				for _, n := range nodes {
					for step := range 10 {
						changeSomething(random, n, fmt.Sprint(n.Name, round, step), live)
					}
				}
				random.Shuffle(len(nodes), func(i, j int) { nodes[i], nodes[j] = nodes[j], nodes[i] })
				for _, n := range nodes {
					n.Link.SilenceAfter(random.Int64N(2000))
					rig.Coda(t, "reconnect", n.Dir)
					n.Link.Cut()
				}
				nodes[0].Crash()
				nodes[0].Mount()
				rig.Converge(t, nodes...)
				found := slices.Collect(maps.Values(nodes[0].Tree()))
				for version := range live {
					if !slices.Contains(found, version) {
						t.Fatalf("round %d has lost version %q", round, version)
					}
				}
			}
		})
	}
}

// changeSomething makes a random change, which may well fail, and keeps track
// of the versions that nobody has knowingly destroyed.
func changeSomething(random *rand.Rand, n *rig.Node, version string, live map[string]bool) {
	anywhere := func() string {
		name := ""
		for range 1 + random.IntN(2) {
			name = path.Join(name, string(rune('a'+random.IntN(3))))
		}
		return n.Path(name)
	}
	from, to := anywhere(), anywhere()
	old, _ := os.ReadFile(to)
	var err error
	switch random.IntN(7) {
	case 0, 1:
		if err = os.WriteFile(to, []byte(version), 0o644); err == nil {
			live[version] = true
		}
	case 2:
		n.Write("tmp", version)
		if err = syscall.Rename(n.Path("tmp"), to); err == nil {
			live[version] = true
		}
	case 3:
		err = syscall.Rename(from, to)
	case 4:
		err = os.Remove(to)
	case 5:
		err = os.Mkdir(to, 0o755)
	case 6:
		err = os.Link(from, to)
	}
	if now, _ := os.ReadFile(to); err == nil && string(now) != string(old) {
		delete(live, string(old))
	}
}
