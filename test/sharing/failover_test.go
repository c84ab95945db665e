package sharing

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/test/rig"
)

// threeOnAGroup returns three nodes that have cached what prepare has made, and the leader of their Vice.
func threeOnAGroup(t *testing.T, prepare func(*rig.Node)) (nodes []*rig.Node, leader *rig.Member) {
	t.Helper()
	rig.NeedFUSE(t)
	group := rig.StartGroup(t)
	nodes = []*rig.Node{group.Mount("a"), group.Mount("b"), group.Mount("c")}
	prepare(nodes[0])
	converge(t, nodes...)
	return nodes, group.Settle()
}

func TestSpoolIsWorkedOffOnce(t *testing.T) {
	t.Parallel()
	jobs := rig.Sized(200, 1000)
	nodes, leader := threeOnAGroup(t, func(n *rig.Node) {
		n.WriteAll(rig.Files{"new/": "", "taken/": "", "done/": ""})
		for i := range jobs {
			n.Write(fmt.Sprint("new/", i), fmt.Sprint("job ", i))
		}
	})
	var claims atomic.Int64
	work := func(n *rig.Node, job string) error {
		taken := n.Path("taken/" + job + "." + n.Name)
		if err := os.Rename(n.Path("new/"+job), taken); errors.Is(err, fs.ErrNotExist) {
			return nil // another node has it
		} else if err != nil {
			return err
		}
		if claims.Add(1) == int64(jobs/2) {
			leader.Kill()
		}
		text, err := os.ReadFile(taken)
		return errors.Join(err, write(n.Path("done/"+job), os.O_CREATE|os.O_EXCL, string(text)), os.Remove(taken))
	}
	deadline := time.Now().Add(2 * rig.Patience)
	errs := together(nodes, func(n *rig.Node) error {
		for time.Now().Before(deadline) {
			waiting, err := os.ReadDir(n.Path("new"))
			if err != nil || len(waiting) == 0 {
				return err
			}
			for _, job := range waiting {
				if err := work(n, job.Name()); err != nil {
					return err
				}
			}
		}
		return fmt.Errorf("node %s still lists jobs", n.Name)
	})
	want(t, "the claims", claims.Load(), int64(jobs))
	rig.Check(t, errors.Join(errs...))

	converge(t, nodes...)
	files := rig.Files{"new/": "", "taken/": ""}
	for i := range jobs {
		files[fmt.Sprint("done/", i)] = fmt.Sprint("job ", i)
	}
	nodes[0].WantTree(files)
}
