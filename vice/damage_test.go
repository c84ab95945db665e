package vice

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/kubecoda/kubecoda/internal/content"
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

func TestGroupTakesBackOnlyTheChunksThatItHasLost(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3)
	g.start()[0].create("v", protocol.Settings{})
	want := files{"f": noise(1, 1000)}
	v := g[0].write("v", want)
	_, followers := g.settle()
	for _, m := range g {
		m.damage(want["f"][:32])
	}
	chunkOf := func(text string) content.Chunk { return content.Loose(content.LeafOf([]byte(text)), []byte(text)) }
	m, lost, other := followers[0], chunkOf(want["f"]), chunkOf("never lost")
	m.scrub()
	eventually(t, "the loss is named", func() error {
		if refs, err := m.Mend(t.Context(), v.ID, nil); !slices.Contains(refs, lost.Ref) {
			return errors.Join(errors.New("not yet"), err)
		}
		return nil
	})

	_, err := m.Mend(t.Context(), v.ID, []content.Chunk{content.Loose(lost.Ref, []byte(noise(2, 1000)))})
	wantError(t, err, protocol.ErrInvalid, "")
	must(retried(t, func() ([]content.Ref, error) { return m.Mend(t.Context(), v.ID, []content.Chunk{lost, other}) }))(t)
	for _, m := range g {
		m.wantFiles(v, want)
	}
	_, err = m.read(v, other.Ref)
	wantError(t, err, content.ErrMissing, "")
}
