package sharing

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/test/rig"
)

// inserter commits the rows from 1 to $3 one by one, as node $1 and in the journal mode $2, and
// prints the number of each. It connects anew after every $4 rows, and waits for input after row $5.
// $6 says how it syncs.
const inserter = `for i in $(seq $3); do
		[ $(((i - 1) % $4)) != 0 ] || printf '%s\n' '.open db' '.timeout 80000' "pragma journal_mode=$2; pragma synchronous=$6;"
		printf '%s\n' "insert into t values ('$1', $i);" ".print row $i."
		[ $i != $5 ] || read go
	done | sqlite3 -bail`

func insertRows(n *rig.Node, mode string, rows, perConnection, pauseAfter int) *rig.Job {
	synchronous := rig.Sized("off", "full") // syncs take most of the time, and sharing must not rest on them
	return n.Background(inserter, n.Name, mode, fmt.Sprint(rows), fmt.Sprint(perConnection), fmt.Sprint(pauseAfter), synchronous)
}

func createDatabase(n *rig.Node, mode string) {
	n.Shell(`sqlite3 -bail db "pragma journal_mode=$1" "create table t (node, n, primary key (node, n))"`, mode)
}

func wantRows(t *testing.T, n *rig.Node, rows int) {
	t.Helper()
	said := n.Shell(`sqlite3 -bail -cmd '.timeout 80000' db "pragma integrity_check" "select count(*) from t"`)
	want(t, "the check and the rows on node "+n.Name, said, fmt.Sprintf("ok\n%d\n", rows))
}

// awaitRow waits until any of the inserters has come to a row.
func awaitRow(t *testing.T, jobs []*rig.Job, row int) {
	t.Helper()
	rig.Eventually(t, func() error {
		var inserted []int
		for _, job := range jobs {
			job.WantRunning()
			inserted = append(inserted, strings.Count(job.Output(), "row "))
		}
		if slices.Max(inserted) < row {
			return fmt.Errorf("the nodes have inserted %v rows", inserted)
		}
		return nil
	})
}

func TestNodesShareADatabaseAcrossAChangeOfLeader(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "sqlite3")
	rows := rig.Sized(40, 200)
	for _, mode := range []string{"delete", "truncate", "persist", "memory", "off", "wal"} {
		for name, perConnection := range map[string]int{"a connection per row": 1, "one connection": rows} {
			// A quick run has a mode with a journal, one without, and the write-ahead log.
			isQuick := mode == "wal" || perConnection == rows && (mode == "delete" || mode == "off")
			if !isQuick && !*rig.Full {
				continue
			}
			t.Run(mode+", "+name, func(t *testing.T) {
				t.Parallel()
				nodes, leader := threeOnAGroup(t, func(n *rig.Node) { createDatabase(n, mode) })
				var jobs []*rig.Job
				for _, n := range nodes {
					jobs = append(jobs, insertRows(n, mode, rows, perConnection, rows*3/4)) // so none ends before the leader
				}
				awaitRow(t, jobs, rows/2)
				leader.Kill()
				for _, job := range jobs {
					job.Proceed()
				}
				for _, job := range jobs {
					rig.Check(t, job.Wait())
				}
				converge(t, nodes...)
				for _, n := range nodes {
					wantRows(t, n, len(nodes)*rows)
				}
			})
		}
	}
}

// Far from Vice, delegations change hands in the middle of connections and of transactions.
func TestDistantNodesShareADatabase(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "sqlite3")
	rows := rig.Sized(8, 40)
	for _, mode := range []string{"delete", "wal"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			nodes := rig.NewSite(t).Nodes(3, nil)
			createDatabase(nodes[0], mode)
			converge(t, nodes...)
			var jobs []*rig.Job
			for _, n := range nodes {
				n.Link.Shape(rig.Sized(40*time.Millisecond, 100*time.Millisecond), 0)
				jobs = append(jobs, insertRows(n, mode, rows, 1, 0))
			}
			for _, job := range jobs {
				rig.Check(t, job.Wait())
			}
			converge(t, nodes...)
			wantRows(t, nodes[0], len(nodes)*rows)
		})
	}
}

func TestReaderLeavesALiveDatabaseToItsWriter(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "sqlite3")
	const rows, early = 100, 10
	a, b := rig.TwoNodes(t, nil)
	createDatabase(a, "wal")
	converge(t, a, b)
	writer := insertRows(a, "wal", rows, rows, early)
	writer.AwaitOutput(fmt.Sprintf("row %d.", early))
	a.Sync()
	b.Sync()
	want(t, "the rows that the reader sees", b.Shell(`sqlite3 -bail db "select count(*) from t"`), fmt.Sprintln(early))
	b.Sync()
	writer.Proceed()
	rig.Check(t, writer.Wait())
	converge(t, a, b)
	wantRows(t, a, rows)
	wantRows(t, b, rows)
}
