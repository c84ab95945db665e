package scenario

import (
	"testing"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/test/rig"
)

func TestKeptSetIsShownExportedAndResolved(t *testing.T) {
	t.Parallel()
	for side, after := range map[string]rig.Files{
		"local":  {"site/page": "A\n", "site/style": "A\nlater\n", "site/new/logo": "logo\n", "site/moved": "asset"},
		"server": {"site/page": "B\n", "site/style": "old\n", "site/gone": "gone", "site/asset": "asset"},
	} {
		t.Run(side, func(t *testing.T) {
			t.Parallel()
			a, b := rig.TwoNodes(t, rig.Files{"site/page": "old\n", "site/style": "old\n", "site/gone": "gone", "site/asset": "asset"})
			a.Disconnect()
			rig.Coda(t, "atomically", a.Dir, "--", "sh", "-ec",
				`cd "$0/site"; echo A >page; echo A >style; mkdir new; echo logo >new/logo; rm gone; mv asset moved`, a.Dir)
			a.Append("site/style", "later\n")
			b.Write("site/page", "B\n")
			rig.Converge(t, b, a)
			a.WantTree(rig.Files{
				"site/page": "B\n", "site/style": "old\n", "site/gone": "gone", "site/asset": "asset",
				"site.conflict-a-1/page": "A\n", "site.conflict-a-1/style": "A\nlater\n", "site.conflict-a-1/new/logo": "logo\n", "site.conflict-a-1/moved": "asset",
			})

			listed := b.Conflicts()
			if len(listed) != 1 || listed[0].Kind != protocol.SetKept {
				t.Fatalf("the conflicts are %+v", listed)
			}
			wantIn(t, rig.Coda(t, "conflicts", "show", b.Dir, "site"),
				"a made changes in one step, which conflict with b's at site/page; none of them is applied, and they are kept in site.conflict-a-1",
				"remove site/gone", "add site/new/logo", "replace site/style", "-B\n+A\n")
			rig.WantRefusal(t, rig.Command("conflicts", "resolve", b.Dir, "site", "--with", b.Path("site/page")), "keep local or server")
			rig.Coda(t, "conflicts", "resolve", b.Dir, "site.conflict-a-1", "--keep", side)
			rig.Converge(t, b, a)
			a.WantTree(after)

			id := listed[0].ID
			exported := untar(t, rig.Coda(t, "conflicts", "export", a.Dir, id))
			want(t, "the exported versions", exported[id+"/local/site/page"]+exported[id+"/server/site/page"]+exported[id+"/server/site/gone"], "A\nB\ngone")
			wantIn(t, exported[id+"/conflict.json"], `"path": "site/gone", "action": "remove"`)
		})
	}
}

func TestLargeEpochPassesALinkThatKeepsResetting(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, nil)
	a.Disconnect()
	// The names hardly compress, so the batch and its page of changes each take many connections.
	rig.Coda(t, "atomically", a.Dir, "--", "sh", "-ec", `cd "$0"; head -c 900000 /dev/urandom | od -An -v -tx8 -w96 | tr -d ' ' | xargs touch`, a.Dir)
	records := a.Status().PendingRecords
	a.Link.FlapByBytes(256 << 10)
	a.Reconnect()
	a.Sync()
	if sent := a.Link.Up.Load(); records <= protocol.MaxBatchRecords || sent > 4<<20 {
		t.Errorf("%d records took %d bytes", records, sent)
	}
	a.Link.Restore()
	rig.Converge(t, a, b)
}
