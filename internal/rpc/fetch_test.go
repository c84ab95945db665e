package rpc

import (
	"crypto/rand"
	"fmt"
	"reflect"
	"slices"
	"testing"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

func TestSurvey(t *testing.T) {
	t.Parallel()
	vice, v := newVice(t)
	client := serve(t, vice)
	big, small := create(tree.Dir, tree.Root, "big"), create(tree.Dir, tree.Root, "small")
	deep := create(tree.Dir, small.Object, "deep")
	must(client.Reintegrate(t.Context(), v.ID, batchOf(big, small, deep)))
	records := make([]tree.Record, protocol.SurveyObjects)
	for i := range records {
		records[i] = create(tree.File, big.Object, fmt.Sprint(i))
	}
	must(client.Reintegrate(t.Context(), v.ID, batchOf(records...)))

	for _, c := range []struct {
		dirs  []tree.ID
		more  int
		sizes []int
	}{
		{[]tree.ID{tree.Root}, 0, []int{3}},
		{[]tree.ID{tree.Root}, 4, []int{3}},
		{[]tree.ID{tree.Root}, 5, []int{3, 2}},
		{[]tree.ID{tree.Root}, 1 << 30, []int{3, 2, 1}},
		{[]tree.ID{small.Object, mint.Next(), big.Object, deep.Object}, 0, []int{2, 1, 1 + len(records)}},
	} {
		listings := must(client.Survey(t.Context(), v.ID, c.dirs, c.more, 0))
		if sizes := each(listings, func(l protocol.Listing) int { return len(l.Objects) }); !slices.Equal(sizes, c.sizes) {
			t.Errorf("with %d more, the listings have %v objects; want %v", c.more, sizes, c.sizes)
		}
	}
	_, err := client.Survey(t.Context(), v.ID, make([]tree.ID, protocol.MaxSurveyDirs+1), 0, 0)
	wantError(t, err, protocol.ErrInvalid, "1 to 1024")
}

func TestALongAccessListTravelsOnce(t *testing.T) {
	t.Parallel()
	vice, v := newVice(t)
	client := serve(t, vice)
	settings := protocol.Settings{Access: protocol.Access{Nodes: map[string]protocol.Permission{}}}
	for range 2 {
		for range 1000 {
			settings.Access.Nodes[rand.Text()] = protocol.ReadOnly
		}
		must(vice.UpdateVolume(t.Context(), "v", settings))
		for _, travels := range []bool{true, false} {
			before := client.Received()
			if page := must(client.Changes(t.Context(), v.ID, 0, 0)); !reflect.DeepEqual(page.Volume.Settings, settings) {
				t.Error("the settings have not arrived")
			}
			if size := client.Received() - before; size > 10_000 != travels {
				t.Errorf("the changes took %d bytes", size)
			}
		}
	}
}
