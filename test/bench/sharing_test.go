package bench

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/test/rig"
)

const (
	changesOfHands = 200
	// changeOfHandsTarget is the most that the median may take, in milliseconds.
	changeOfHandsTarget = 20
)

// twoDirectNodes returns two nodes that have both cached the empty file f.
func twoDirectNodes(b *testing.B) []*rig.Node {
	b.Helper()
	site := rig.NewSite(b)
	nodes := []*rig.Node{directNode(b, site, "a"), directNode(b, site, "b")}
	nodes[0].Write("f", "")
	rig.Converge(b, nodes...)
	return nodes
}

func medianChange(turn func(i int)) (milliseconds float64) {
	var times []time.Duration
	for i := range changesOfHands {
		times = append(times, timed(func() { turn(i) }))
	}
	return median(times).Seconds() * 1000
}

func BenchmarkChangeOfHandsByWrites(b *testing.B) {
	for b.Loop() {
		nodes, text := twoDirectNodes(b), rig.Noise(1, changesOfHands)
		took := medianChange(func(i int) {
			file := nodes[i%2].Open("f", os.O_WRONLY)
			_, err := file.WriteAt([]byte{text[i]}, int64(i))
			rig.Check(b, errors.Join(err, file.Close()))
		})
		rig.Converge(b, nodes...)
		nodes[0].WantTree(rig.Files{"f": text})
		figure(b, "two nodes write one file in turn, the median", took, changeOfHandsTarget, " ms")
	}
}

func BenchmarkChangeOfHandsByLocks(b *testing.B) {
	for b.Loop() {
		nodes := twoDirectNodes(b)
		files := []*os.File{nodes[0].Open("f", os.O_RDONLY), nodes[1].Open("f", os.O_RDONLY)}
		flock := func(i, how int) error {
			for {
				if err := unix.Flock(int(files[i%2].Fd()), how); !errors.Is(err, unix.EINTR) {
					return err
				}
			}
		}
		took := medianChange(func(i int) {
			rig.Check(b, errors.Join(flock(i+1, unix.LOCK_UN), flock(i, unix.LOCK_EX)))
		})
		if err := flock(changesOfHands, unix.LOCK_EX|unix.LOCK_NB); !errors.Is(err, unix.EAGAIN) {
			b.Fatalf("locking what the other node has locked gave %v, want EAGAIN", err)
		}
		figure(b, "two nodes `flock` one file in turn, the median", took, changeOfHandsTarget, " ms")
	}
}

// BenchmarkDistantUntar shows that a node which writes where no other does pays nothing for its distance.
func BenchmarkDistantUntar(b *testing.B) {
	untar := localWorks(b, regexp.MustCompile("^untar"))[0]
	for b.Loop() {
		for _, company := range []string{"alone", "beside another writer"} {
			hasNeighbour := company != "alone"
			var near, far []time.Duration
			for range *rounds {
				near = append(near, untarTime(b, untar, 0, hasNeighbour))
				far = append(far, untarTime(b, untar, 200*time.Millisecond, hasNeighbour))
			}
			figure(b, fmt.Sprintf("untar %s, 200 ms away against no delay", company), ratio(median(far), median(near)), farCost, "×")
		}
	}
}

// untarTime leaves out the making of the node's directory, which may take a round trip.
func untarTime(b *testing.B, untar work, roundTrip time.Duration, hasNeighbour bool) time.Duration {
	b.Helper()
	site := rig.NewSite(b)
	defer site.Vice.Stop()
	if hasNeighbour {
		neighbour := directNode(b, site, "b")
		defer neighbour.Process.Stop()
		writer := neighbour.Background(`mkdir theirs; echo began; while :; do i=$((i + 1)); echo $i >theirs/$i; sleep 0.02; done`)
		defer writer.Kill()
		writer.AwaitOutput("began")
		defer writer.WantRunning()
	}
	n := site.ShapedNode("a", roundTrip, 0)
	defer n.Process.Stop()
	return untar.measure(system{Folder: n.Folder, finish: n.Sync}, "mine")
}
