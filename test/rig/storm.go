package rig

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Dial returns a client of the protocol, and the state of a volume.
func Dial(t testing.TB, volume string, servers ...string) (*rpc.Client, protocol.Volume) {
	t.Helper()
	client, err := rpc.Dial(t.Context(), servers, insecure)
	Check(t, err)
	t.Cleanup(func() { Check(t, client.Close()) })
	state, err := client.Volume(t.Context(), volume)
	Check(t, err)
	return client, state
}

// Backlog is the change log of a node that has filled a directory with files. They
// are numbered from 0, and each holds its own path.
type Backlog struct {
	Batch  protocol.Batch
	Chunks []content.Chunk
}

// NewBacklog returns a backlog of a record for dir and two for each file.
func NewBacklog(mint *tree.Mint, node, dir string, files int) Backlog {
	l := Backlog{Batch: protocol.Batch{Node: node}}
	add := func(r tree.Record) tree.ID {
		r.ID, r.Time = mint.Next(), time.Now().UnixNano()
		l.Batch.Records = append(l.Batch.Records, r)
		return r.Object
	}
	create := func(kind tree.Kind, mode uint32, at tree.Link) tree.ID {
		return add(tree.Record{Op: tree.OpCreate, Object: mint.Next(), Kind: kind, To: at, Traits: tree.Traits{Mode: mode}})
	}
	parent := create(tree.Dir, 0o777, tree.Link{Dir: tree.Root, Name: dir})
	for i := range files {
		name := strconv.Itoa(i)
		plain := []byte(dir + "/" + name)
		ref := content.LeafOf(plain)
		add(tree.Record{Op: tree.OpStore, Object: create(tree.File, 0o666, tree.Link{Dir: parent, Name: name}), Kind: tree.File, Content: ref})
		l.Chunks = append(l.Chunks, content.Loose(ref, plain))
	}
	l.Batch.ID, l.Batch.Leading = mint.Next(), len(l.Batch.Records)
	return l
}

// Send uploads the files and commits the records. It may be repeated.
func (l Backlog) Send(ctx context.Context, vice protocol.Service, volume tree.ID) (stamp uint64, err error) {
	if err := vice.Chunks(volume).Put(ctx, l.Chunks); err != nil {
		return 0, err
	}
	outcome, err := vice.Reintegrate(ctx, volume, l.Batch)
	if err == nil && len(outcome.Refusals) > 0 {
		err = fmt.Errorf("a record was refused: %+v", outcome.Refusals[0])
	}
	return outcome.Stamp, err
}

// Storm has nodes reconnect at once, each with a Backlog of so many files, and
// returns when all have drained. They are spread over the members and the volumes,
// and stay connected until the test ends.
func (g Group) Storm(volumes []protocol.Volume, nodes, files int) {
	t := g[0].T
	t.Helper()
	var storm errgroup.Group
	for n := range nodes {
		storm.Go(func() error {
			name := fmt.Sprint("node", n)
			backlog := NewBacklog(tree.NewMint(), name, name, files)
			// These are the pauses that a node makes.
			for pause, deadline := 200*time.Millisecond, time.Now().Add(3*Patience); ; pause = min(2*pause, 8*time.Second) {
				err := reconnect(t, g[n/len(volumes)%len(g)], volumes[n%len(volumes)], backlog)
				if !errors.Is(err, protocol.ErrUnavailable) || time.Now().After(deadline) {
					return err
				}
				time.Sleep(pause/2 + rand.N(pause))
			}
		})
	}
	Check(t, storm.Wait())
}

// reconnect makes the calls without which Venus cannot retire a batch: it gets a
// callback, sends the batch, and reads the volume's changes up to its own.
func reconnect(t testing.TB, m *Member, known protocol.Volume, backlog Backlog) (err error) {
	t.Helper()
	client, err := rpc.Dial(t.Context(), []string{m.Address}, insecure)
	if err != nil {
		return err
	}
	hangUp := func() { _ = client.Close() } // nothing is left to send
	defer func() {
		if err == nil {
			t.Cleanup(hangUp)
		} else {
			hangUp()
		}
	}()
	heard := make(chan error, 2)
	go func() {
		var once sync.Once
		heard <- client.Watch(t.Context(), known.ID, func(protocol.Volume) { once.Do(func() { heard <- nil }) })
	}()
	if err := <-heard; err != nil {
		return err
	}
	stamp, err := backlog.Send(t.Context(), client, known.ID)
	for page := (protocol.Changes{Stamp: known.Stamp}); err == nil && page.Stamp < stamp; {
		page, err = client.Changes(t.Context(), known.ID, page.Stamp, stamp)
	}
	return err
}
