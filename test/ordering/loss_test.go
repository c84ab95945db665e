package ordering

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/test/rig"
)

var (
	moments = flag.Int("loss.moments", 1, "how often each program loses its node")
	seed    = flag.Uint64("loss.seed", 1, "the seed of those moments; 0 draws one")
)

// application is a program that keeps its state in a volume, and counts its commits there.
type application interface {
	// create makes its files.
	create(n *rig.Node)
	// work commits until stop is called. The job prints the count of commits again and again.
	work(n *rig.Node) (job *rig.Job, stop func())
	// check runs the program's own checks on what a lost node has left, and returns the count.
	check(n *rig.Node) (commits int)
}

// lastNumber returns the number on the last whole line of output, or 0 if there is no line.
func lastNumber(t testing.TB, output string) int {
	t.Helper()
	lines := strings.Split(output, "\n")
	if len(lines) < 2 {
		return 0
	}
	number, err := strconv.Atoi(lines[len(lines)-2])
	rig.Check(t, err)
	return number
}

// awaitCommits waits until a job of an application has counted more than after, and returns its count.
func awaitCommits(t *testing.T, job *rig.Job, after int) (commits int) {
	t.Helper()
	rig.Eventually(t, func() error {
		job.WantRunning()
		if commits = lastNumber(t, job.Output()); commits <= after {
			return fmt.Errorf("the program is still at commit %d", commits)
		}
		return nil
	})
	return commits
}

// survivesLosses moves an application from node to node. Each is lost at a random moment of its
// work on a slow link, and the next goes on from what Vice has.
func survivesLosses(t *testing.T, app application) {
	drawn := *seed
	if drawn == 0 {
		drawn = rand.Uint64()
	}
	t.Logf("-loss.seed %d", drawn)
	random := rand.New(rand.NewPCG(drawn, uint64(len(t.Name()))))
	pause := func() time.Duration {
		length := time.Duration(random.Int64N(int64(rig.Sized(4*time.Second, 8*time.Second))))
		time.Sleep(length)
		return length
	}

	site := rig.NewSite(t)
	node := site.Node("a", rig.Patient...)
	app.create(node)
	found := 0
	for moment := 1; moment <= *moments; moment++ {
		slowDown(node)
		job, stop := app.work(node)
		awaitCommits(t, job, found)
		pause()
		confirmed := lastNumber(t, job.Output())
		node.Sync()
		delay := pause()
		job.WantRunning()
		next := lose(site, node)
		stop()
		node.Process.Stop()
		rig.Check(t, os.RemoveAll(node.Cache))

		node = next
		found = app.check(node)
		t.Logf("loss %d, %s after a sync at commit %d: the next node has %d commits of about %d",
			moment, delay.Round(time.Millisecond), confirmed, found, lastNumber(t, job.Output()))
		if found < confirmed {
			t.Fatal("commits are gone that the sync had confirmed")
		}
	}
}
