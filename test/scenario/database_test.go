package scenario

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/test/rig"
)

// Ways in which a program can leave a database after it has inserted a row.
var endings = map[string]string{
	"closed":       `sqlite3 db "insert into t values ('$1')"`,
	"with a wal":   `sqlite3 db ".dbconfig no_ckpt_on_close on" "insert into t values ('$1')"`,
	"checkpointed": `sqlite3 db ".dbconfig no_ckpt_on_close on" "insert into t values ('$1')" "pragma wal_checkpoint" "insert into u values (1)"`,
}

const rowsOf = `cp "$1" "$2/copy"; for s in -wal -journal; do if [ -e "$1$s" ]; then cp "$1$s" "$2/copy$s"; fi; done
	sqlite3 "$2/copy" "pragma integrity_check" "select * from t"`

func wantRows(t *testing.T, f rig.Folder, name, rows string) {
	t.Helper()
	want(t, "the check and the rows of "+name, strings.Join(strings.Fields(f.Shell(rowsOf, name, t.TempDir())), " "), "ok "+rows)
}

func TestDatabasesStayMatchingSets(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "sqlite3")
	a, b := rig.TwoNodes(t, nil)
	each := func(visit func(dir, aEnding, bEnding string)) {
		for aName, aEnding := range endings {
			for bName, bEnding := range endings {
				visit(aName+", "+bName, aEnding, bEnding)
			}
		}
	}
	in := func(n *rig.Node, dir string) rig.Folder { return rig.Folder{T: t, Dir: n.Path(dir)} }
	each(func(dir, _, _ string) {
		a.Mkdir(dir)
		in(a, dir).Shell(`sqlite3 db "pragma journal_mode=wal" "create table t (x); create table u (x); insert into t values ('old')"`)
	})
	rig.Converge(t, a, b)
	a.Disconnect()
	each(func(dir, aEnding, bEnding string) {
		in(a, dir).Shell(aEnding, "A")
		in(b, dir).Shell(bEnding, "B")
	})
	rig.Converge(t, b, a)
	each(func(dir, _, _ string) {
		wantRows(t, in(b, dir), "db", "old B")
		wantRows(t, in(b, dir), "db.conflict-a-1", "old A")
	})
	want(t, "conflicts", len(b.Conflicts()), len(endings)*len(endings))

	const dir = "with a wal, checkpointed"
	rig.Coda(t, "conflicts", "resolve", b.Dir, dir+"/db", "--keep", "local")
	wantRows(t, in(b, dir), "db", "old A")
	want(t, "what is left", strings.Contains(in(b, dir).Shell("ls"), "conflict"), false)
}

func TestHotJournalStaysWithItsDatabase(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "sqlite3")
	a, b := rig.TwoNodes(t, nil)
	a.Shell(`sqlite3 db "create table t (x); create table u (x); insert into t values ('old')"`)
	rig.Converge(t, a, b)
	a.Disconnect()
	// The program dies in a transaction that has spilled into the database.
	a.Shell(endings["closed"]+`; sqlite3 db "pragma cache_size=1" "begin" "update t set x = 'torn'" \
		"insert into u select randomblob(4000) from generate_series(1, 200)" '.shell kill -9 $PPID' || test -s db-journal`, "A")
	b.Shell(endings["closed"], "B")
	rig.Converge(t, b, a)
	wantRows(t, b.Folder, "db", "old B")
	wantRows(t, b.Folder, "db.conflict-a-1", "old A")
	wantConflicts(t, b, protocol.BothWrote)
}

// A node has written only the log of a database whose main file another has changed.
func TestMainFileStaysWithAnUnsentLog(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "sqlite3")
	site := rig.NewSite(t, "capacity=4Mi")
	a, b := site.Node("a", "--cache-size", "2Mi"), site.Node("b")
	b.Shell(`sqlite3 db "pragma journal_mode=wal" "create table t (x); insert into t values ('old')"`)
	rig.Converge(t, b, a)
	a.Disconnect()
	a.Shell(endings["with a wal"], "A")
	b.Shell(endings["closed"], "B")
	// The volume is now too full for the log, and reading it all presses on the cache.
	for i := range 8 {
		b.Write(fmt.Sprint("filler/", i), rig.Noise(uint64(i), 510<<10))
	}
	b.Sync()
	a.Reconnect()
	a.AwaitStatus(func(s control.Status) bool { return s.HeldFiles > 0 })
	a.Shell("cat filler/* >/dev/null")
	wantRows(t, a.Folder, "db", "old A")
	b.Remove("filler")
	rig.Converge(t, b, a)
	wantRows(t, b.Folder, "db", "old B")
	wantRows(t, b.Folder, "db.conflict-a-1", "old A")
}

func TestLogIsNotShippedWithoutTheCheckpointBeforeIt(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"db": "SQLite format 3\x00 old", "db-wal": "old"})
	main, log := a.Open("db", os.O_RDWR), a.Open("db-wal", os.O_RDWR)
	rig.Check(t, main.Sync())
	_, err := main.WriteString("SQLite format 3\x00 new")
	_, err2 := log.WriteString("new")
	rig.Check(t, errors.Join(err, err2, log.Sync()))
	until(t, "the log arrives", func() bool { return b.Read("db-wal") == "new" })
	want(t, "the main file", b.Read("db"), "SQLite format 3\x00 new")
}
