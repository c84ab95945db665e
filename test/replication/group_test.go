package replication

import (
	"encoding/json"
	"path/filepath"
	"testing"

	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/test/rig"
	"github.com/kubecoda/kubecoda/vice"
)

func TestMain(m *testing.M) { rig.Main(m) }

var insecure = rpc.Security{Insecure: true}

func packsOf(m *rig.Member) []string {
	packs, err := filepath.Glob(filepath.Join(m.Data, "chunks/packs/*/*.pack"))
	rig.Check(m.T, err)
	return packs
}

// wantIdentical stops the members, and compares what `coda fsck` finds on their disks.
func wantIdentical(g rig.Group) {
	t := g[0].T
	t.Helper()
	g.Settle()
	reports := make([]vice.Report, len(g))
	for _, m := range g {
		m.Stop()
	}
	for i, m := range g {
		rig.Check(t, json.Unmarshal([]byte(rig.Coda(t, "fsck", "--data", m.Data, "-o", "json")), &reports[i]))
		if reports[i].Digest != reports[0].Digest || reports[i].Objects == 0 {
			t.Errorf("%s has %+v and %s has %+v", m.Name, reports[i], g[0].Name, reports[0])
		}
	}
}
