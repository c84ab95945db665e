package ordering

import (
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

// sqlite is a database of 4 MB. Each transaction changes pages all over it, and adds 8 to a sum.
type sqlite struct{ journalMode string }

func (db sqlite) create(n *rig.Node) {
	n.Shell(`sqlite3 -bail db "pragma journal_mode=$1" \
		"create table t (id integer primary key, n, filler); create index i on t (n)" \
		"insert into t select value, 0, zeroblob(3000) from generate_series(0, 999)" \
		"create table commits (n); insert into commits values (0)"`, db.journalMode)
}

func (sqlite) work(n *rig.Node) (*rig.Job, func()) {
	const transaction = `begin; update commits set n = n + 1;
		update t set n = n + 1, filler = randomblob(300) || zeroblob(2700)
			where id in (select (value * 125 + (select n * 37 from commits)) % 1000 from generate_series(0, 7));
		commit; select n from commits;`
	job := n.Background(`while echo "$1"; do sleep 0.02; done |
		sqlite3 -bail -cmd '.output /dev/null' -cmd 'pragma wal_autocheckpoint=200' -cmd '.output' db`, transaction)
	return job, job.Kill
}

func (sqlite) check(n *rig.Node) int {
	n.T.Helper()
	said := n.Shell(`sqlite3 -bail db "pragma integrity_check" "select sum(n) - 8 * (select n from commits) from t" "select n from commits"`)
	if !strings.HasPrefix(said, "ok\n0\n") {
		n.T.Fatalf("the check, the difference from the sum and the commits are %.300q", said)
	}
	return lastNumber(n.T, said)
}

func TestSQLiteSurvivesTheLossOfItsNode(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "sqlite3")
	for _, mode := range []string{"wal", "delete"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			survivesLosses(t, sqlite{journalMode: mode})
		})
	}
}
