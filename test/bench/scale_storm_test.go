package bench

import (
	"context"
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/test/rig"
)

var (
	stormNodes   = flag.Int("storm-nodes", 1000, "clients in BenchmarkScaleStorm")
	stormVolumes = flag.Int("storm-volumes", 10, "volumes that they are spread over; each reads all the changes of its own")
)

func BenchmarkScaleStorm(b *testing.B) {
	const (
		files = 50 // two records each
		// A node that hears nothing for this long takes itself for disconnected.
		disconnectAfter = 9 * time.Second
	)
	for b.Loop() {
		g := rig.StartGroup(b)
		admin, _ := rig.Dial(b, rig.VolumeName, g.Addresses()...)
		volumes := make([]protocol.Volume, *stormVolumes)
		for i := range volumes {
			var err error
			volumes[i], err = admin.CreateVolume(b.Context(), fmt.Sprint("v", i), protocol.Settings{})
			rig.Check(b, err)
		}
		endFetches := keepFetching(b, g, volumes[0].Name)
		started := time.Now()
		g.Storm(volumes, *stormNodes, files)
		note(b, time.Since(started).Seconds(), "drain-s")
		fetches := endFetches()

		objects := int64(-len(volumes) - 2) // the roots, and what is fetched
		for _, before := range volumes {
			after, err := admin.Volume(b.Context(), before.Name)
			rig.Check(b, err)
			objects += after.Objects
		}
		if want := int64(*stormNodes * (1 + files)); objects != want {
			b.Errorf("the storm has made %d objects, want %d", objects, want)
		}
		var largest, busy float64
		for _, m := range g {
			largest, busy = max(largest, resident(b, m.Pid()).peak), busy+busyFor(b, m.Pid()).Seconds()
		}
		note(b, busy, "vice-cpu-s")
		what := fmt.Sprintf("%s nodes, %d to a volume, reconnect with 100 records each: ", humanize.Comma(int64(*stormNodes)), *stormNodes/len(volumes))
		note(b, fetches[len(fetches)/2].Seconds(), "median-fetch-s")
		figure(b, what+"the largest Vice", largest, 1024, " MiB")
		figure(b, what+"the slowest fetch", fetches[len(fetches)-1].Seconds(), disconnectAfter.Seconds(), " s")
	}
}

// keepFetching has a client of each member list a directory and fetch its file, again
// and again. None may fail. end returns how long each took, sorted.
func keepFetching(b *testing.B, g rig.Group, name string) (end func() []time.Duration) {
	b.Helper()
	writer, volume := rig.Dial(b, name, g.Addresses()...)
	backlog := rig.NewBacklog(tree.NewMint(), "writer", "fetched", 1)
	stamp, err := backlog.Send(b.Context(), writer, volume.ID)
	rig.Check(b, err)
	var (
		fetching  errgroup.Group
		times     = make([][]time.Duration, len(g))
		ctx, stop = context.WithCancel(b.Context())
	)
	for i, m := range g {
		client, _ := rig.Dial(b, name, m.Address)
		fetching.Go(func() error {
			for pace := time.Tick(20 * time.Millisecond); ctx.Err() == nil; <-pace {
				started := time.Now()
				listing, err := client.List(b.Context(), volume.ID, backlog.Batch.Records[0].Object, stamp)
				if err == nil {
					_, err = content.ReadAll(b.Context(), client.Chunks(volume.ID), listing.Objects[1].Content)
				}
				if err != nil {
					return err
				}
				times[i] = append(times[i], time.Since(started))
			}
			return nil
		})
	}
	return func() []time.Duration {
		stop()
		rig.Check(b, fetching.Wait())
		return slices.Sorted(slices.Values(slices.Concat(times...)))
	}
}
