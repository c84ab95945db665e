package volume

import (
	"errors"
	"testing"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/certify"
)

func withNewVolume(t *testing.T, use func(*Volume)) {
	db, err := kv.OpenMemory()
	if err == nil {
		defer db.Close()
		err = db.Update(nil, func(tx *kv.Tx) error {
			state, err := Create(tx, protocol.Volume{ID: tree.ID{1}, Name: "v"}, 0)
			return errors.Join(err, With(tx, state.ID, func(v *Volume) error {
				use(v)
				return nil
			}))
		})
	}
	if err != nil {
		t.Fatal(err)
	}
}

type onlyEmpty struct{ certify.Contents }

func (onlyEmpty) Has(ref content.Ref) bool { return ref.IsZero() }

func TestANodeThatRestartsOftenPushesOutOnlyItsOwnReceipts(t *testing.T) {
	withNewVolume(t, func(v *Volume) {
		newSession := func() protocol.Batch {
			mint := tree.NewMint()
			r := tree.Record{ID: mint.Next(), Op: tree.OpCreate, Object: mint.Next(), Kind: tree.File, To: tree.Link{Dir: tree.Root, Name: mint.Next().String()}}
			return protocol.Batch{ID: mint.Next(), Node: "n", Records: []tree.Record{r}, Leading: 1}
		}
		send := func(node string, b protocol.Batch) uint64 {
			from := Sender{Node: node, Name: b.Node}
			if outcome, decided := v.Prejudge(from, b.ID, v.Refusals(b.Records)); decided {
				return outcome.Stamp
			}
			return v.Reintegrate(b, from, onlyEmpty{}, 0).Stamp
		}
		absent, first := newSession(), newSession()
		absentStamp := send("absent", absent)
		send("restless", first)
		for range 3 * keptReceipts {
			send("restless", newSession())
		}
		kept := 0
		for range receipts.Scan(v.tx, nil, nil) {
			kept++
		}
		if stamp := v.State().Stamp; kept != keptReceipts+1 || send("absent", absent) != absentStamp || send("restless", first) != stamp {
			t.Errorf("%d receipts are kept, or a repeated batch was not passed over", kept)
		}
	})
}

func TestLeasesAreBounded(t *testing.T) {
	withNewVolume(t, func(v *Volume) {
		share := func() error {
			want := protocol.Lease{File: tree.Root, Request: tree.NewMint().Next(), Locks: make([]protocol.Lock, protocol.MaxLocks)}
			_, err := v.Lease(want, "n", func(tree.ID) bool { return false })
			return err
		}
		for range protocol.MaxFileLocks / protocol.MaxLocks {
			if err := share(); err != nil {
				t.Fatal(err)
			}
		}
		for _, abandoned := range []bool{false, true} {
			v.ExpireLeases(func(_, _ tree.ID) bool { return abandoned })
			if err := share(); errors.Is(err, protocol.ErrNoSpace) == abandoned {
				t.Errorf("one more lease gave %v", err)
			}
		}
	})
}
