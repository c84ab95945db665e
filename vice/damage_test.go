package vice

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/kubecoda/kubecoda/internal/protocol"
)

func TestMemberSetsADamagedStoreAsideAndIsRebuilt(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3)
	g.start()[0].create("v", protocol.Settings{})
	want := files{"f": noise(1, 100<<10)}
	v := g[0].write("v", want)
	g.settle()
	g[2].stop()
	for _, log := range must(filepath.Glob(filepath.Join(g[2].config.DataDir, "store/*.log")))(t) {
		check(t, os.Truncate(log, 10))
	}
	g[2].start()
	g.settle()
	g[2].wantFiles(v, want)
	if packs := must(filepath.Glob(filepath.Join(g[2].config.DataDir, "damaged-1/chunks/packs/*/*.pack")))(t); len(packs) == 0 {
		t.Error("the damaged data has not been kept")
	}
	g.wantIdentical()
}
