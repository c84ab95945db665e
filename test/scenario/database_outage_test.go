package scenario

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/test/rig"
)

// Both scripts insert the rows $2-1 to $2-$3, print the name of each once it is committed, and
// end at the first error. A row changes pages all over the file, so that a mix of two versions shows.
// Their pauses let the log drain, so that a node leaves its kept copy for the live database again.
const (
	insertRow = `mode="pragma journal_mode=$1; pragma wal_autocheckpoint=12;"
		row() { echo "insert into t values ('$1', randomblob(200), randomblob(3000)); select 'row', '$1';"; }
		`
	connectionPerRow = insertRow + `for i in $(seq $3); do sqlite3 -bail db "$mode $(row $2-$i)"; sleep 0.0$((i % 3 * 4)); done`
	longConnections  = insertRow + `for first in $(seq 1 10 $3); do
		(echo "$mode"; for i in $(seq $first $((first + 9))); do row $2-$i; sleep 0.01; done) | sqlite3 -bail db
		sleep 0.2
	done`
)

// misbehave puts a node's link into a state that random picks.
func misbehave(n *rig.Node, random *rand.Rand) {
	n.Link.Shape(0, 0)
	n.Reconnect()
	switch random.IntN(8) {
	case 0:
		n.Disconnect()
	case 1:
		n.Link.Cut()
	case 2:
		n.Link.Reset()
	case 3:
		n.Link.Shape(20*time.Millisecond, 10*rig.Mbit)
	}
}

func committedBy(jobs []*rig.Job) (rows []string) {
	for _, job := range jobs {
		for line := range strings.Lines(job.Output()) {
			if row, isRow := strings.CutPrefix(line, "row|"); isRow {
				rows = append(rows, strings.TrimSpace(row))
			}
		}
	}
	return rows
}

// rowsInAnyCopy checks the live database and each kept copy, and returns all their rows.
func rowsInAnyCopy(t *testing.T, f rig.Folder) map[string]bool {
	t.Helper()
	rows := map[string]bool{}
	for name := range strings.FieldsSeq(f.Shell(`ls | grep -v -e '-wal$' -e '-journal$' -e '-shm$'`)) {
		said := strings.Fields(f.Shell(`for s in "" -wal -journal; do if [ -e "$1$s" ]; then cp "$1$s" "$2$s"; fi; done
			sqlite3 "$2" "pragma integrity_check" "select name from t" 2>&1 || true`, name, filepath.Join(t.TempDir(), "copy")))
		if len(said) == 0 || said[0] != "ok" {
			t.Errorf("%s is unsound: %.200s", name, strings.Join(said, " "))
		}
		for _, row := range said {
			rows[row] = true
		}
	}
	return rows
}

// With locks that stay on each node, nothing keeps the writers apart.
func TestEveryCopyOfADatabaseIsSoundAndEachCommitIsInOne(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "sqlite3")
	const faults = 12
	for seed, c := range []struct {
		mode, connections, script, setting string
		rows                               int // for each node
	}{
		{"wal", "short", connectionPerRow, "writeMode=WriteBack", 60},
		{"wal", "long", longConnections, "writeMode=WriteBack", 60},
		{"delete", "short", connectionPerRow, "writeMode=WriteThrough", 10},
		{"delete", "long", longConnections, "writeMode=WriteBack", 60},
		{"truncate", "long", longConnections, "writeMode=WriteThrough", 10},
		{"persist", "short", connectionPerRow, "onUpdate=Push", 30},
	} {
		t.Run(fmt.Sprint(c.mode, ",", c.connections), func(t *testing.T) {
			t.Parallel()
			c.rows = rig.Sized(min(c.rows, 20), c.rows)
			a, b := rig.TwoNodes(t, nil, "locks=Node", c.setting)
			a.Shell(`sqlite3 db "pragma journal_mode=$1" "create table t (name primary key, key, filler); create index i on t (key)"`, c.mode)
			rig.Converge(t, a, b)

			var jobs []*rig.Job
			for _, n := range []*rig.Node{a, b} {
				jobs = append(jobs, n.Background(c.script, c.mode, n.Name, fmt.Sprint(c.rows)))
			}
			random := rand.New(rand.NewPCG(uint64(seed), 0))
			for fault := range faults {
				due := 2 * c.rows * (fault + 4) / (faults + 4) // the first rows race on sound links
				rig.Eventually(t, func() error {
					if done := len(committedBy(jobs)); done < due && (!jobs[0].HasEnded() || !jobs[1].HasEnded()) {
						return fmt.Errorf("only %d rows are committed", done)
					}
					return nil
				})
				misbehave([]*rig.Node{a, b}[random.IntN(2)], random)
			}
			for _, job := range jobs {
				if err := job.Wait(); err != nil {
					t.Errorf("a writer has failed: %v", err)
				}
			}
			rig.Converge(t, a, b)

			t.Logf("%d copies are kept", len(b.Conflicts()))
			found := rowsInAnyCopy(t, b.Folder)
			for _, row := range committedBy(jobs) {
				if !found[row] {
					t.Errorf("row %s is in no copy", row)
				}
			}
		})
	}
}
