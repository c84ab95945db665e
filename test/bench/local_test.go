package bench

import (
	"flag"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/test/rig"
)

var (
	onlySystems = flag.String("systems", "", "a pattern for the file systems that BenchmarkLocal measures beside ext4")
	onlyWorks   = flag.String("works", "", "a pattern for the works that it has them do")
)

// farCost is how much slower any work may be when Vice is far away.
const farCost = 1.1

// timings are the times of each work on each system.
type timings map[[2]string][]time.Duration

// of returns the median time of a work on one system as a multiple of that on another.
func (t timings) of(w work, name, reference string) (multiple float64, measured bool) {
	own, other := t[[2]string{w.name, name}], t[[2]string{w.name, reference}]
	if len(own) == 0 || len(other) == 0 {
		return 0, false
	}
	return ratio(median(own), median(other)), true
}

var (
	codas  = []string{"connected", "disconnected"}
	others = []string{"loopback", "sshfs", "MooseFS", "rclone"}
)

// BenchmarkLocal has the file systems take turns at all the works, round after round.
func BenchmarkLocal(b *testing.B) {
	rig.NeedRoot(b)
	systems := []system{ext4(b)}
	for _, s := range []struct {
		name  string
		start func(*testing.B) system
	}{
		{"connected", connected}, {"disconnected", disconnected}, {"no passthrough", withoutPassthrough}, {"200 ms away", distant},
		{"loopback", loopback}, {"sshfs", sshfs}, {"MooseFS", moosefs}, {"rclone", rclone},
	} {
		if regexp.MustCompile(*onlySystems).MatchString(s.name) {
			systems = append(systems, s.start(b))
		}
	}
	works, times, failed := localWorks(b, regexp.MustCompile(*onlyWorks)), timings{}, map[[2]string]bool{}
	for round := range *rounds {
		for _, s := range systems {
			if s.name == "rclone" && round > 0 {
				continue // its rounds take minutes
			}
			for _, w := range works {
				key := [2]string{w.name, s.name}
				took, err := attempt(s, func(s system) time.Duration { return w.measure(s, fmt.Sprint("round", round)) })
				switch {
				case err == nil:
					times[key] = append(times[key], took)
					b.Logf("%s, %s: %s", w.name, s.name, brief(took))
				case slices.Contains(others, s.name): // the table says so
					failed[key] = true
					b.Logf("%s, %s: %v", w.name, s.name, err)
				default:
					b.Fatalf("%s, %s: %v", w.name, s.name, err)
				}
			}
			unix.Sync()
		}
	}
	maps.DeleteFunc(times, func(key [2]string, _ []time.Duration) bool { return failed[key] })
	report(b, works, times, failed)
	rig.Check(b, save("performance.svg", chart(works, times)))
}

func report(b *testing.B, works []work, times timings, failed map[[2]string]bool) {
	b.Helper()
	var far []string
	for _, w := range works {
		var measured []string
		for _, way := range [][2]string{{"connected", ""}, {"disconnected", "offline "}, {"no passthrough", "no passthrough "}} {
			if multiple, found := times.of(w, way[0], "ext4"); found {
				measured = append(measured, way[1]+judge(b, w.name+", "+way[0], multiple, w.target, "×"))
			}
		}
		beside := []string{"ext4 " + brief(median(times[[2]string{w.name, "ext4"}]))}
		for _, name := range others {
			if multiple, found := times.of(w, name, "ext4"); found {
				beside = append(beside, name+" "+digits(multiple)+"×")
			} else if failed[[2]string{w.name, name}] {
				beside = append(beside, name+" failed")
			}
		}
		table = append(table, row{w.name, strings.Join(measured, ", "), digits(w.target) + "×", strings.Join(beside, ", ")})
		if multiple, found := times.of(w, "200 ms away", "connected"); found {
			far = append(far, judge(b, w.name+", 200 ms away", multiple, farCost, "×"))
		}
	}
	if len(far) > 0 {
		table = append(table, row{"the same in that order, 200 ms away", strings.Join(far, ", "), digits(farCost) + "×", "KubeCoda with no delay"})
	}
}
