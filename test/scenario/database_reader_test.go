package scenario

import (
	"strings"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/test/rig"
)

// Ways in which a program can read a database. Each prints the number of rows.
var readings = map[string]string{
	"closed":       `sqlite3 db "select count(*) from t"`,
	"read-only":    `sqlite3 -readonly db "select count(*) from t"`,
	"checkpointed": `sqlite3 db ".dbconfig no_ckpt_on_close on" "pragma wal_checkpoint" "select count(*) from t" | tail -1`,
	"truncated":    `sqlite3 db ".dbconfig no_ckpt_on_close on" "pragma wal_checkpoint(truncate)" "select count(*) from t" | tail -1`,
}

const (
	walTable = `sqlite3 db "pragma journal_mode=wal" "create table t (x)"`
	countOf  = `sqlite3 "$1" "pragma integrity_check" "select count(*) from t"`

	// tenAtATime commits ten rows through one connection, $1 times, and waits after each ten.
	tenAtATime = `for round in $(seq $1); do
		for i in $(seq 10); do echo "insert into t values (randomblob(1000));"; done
		echo ".print round $round"; read go
	done | sqlite3 -bail db`
)

func folderIn(n *rig.Node, dir string) rig.Folder { return rig.Folder{T: n.T, Dir: n.Path(dir)} }

// startWriters returns a job for each way of reading, by its directory. Each has done the first of three rounds.
func startWriters(n *rig.Node) map[string]*rig.Job {
	jobs := map[string]*rig.Job{}
	for dir := range readings {
		n.Mkdir(dir)
		folderIn(n, dir).Shell(walTable)
		jobs[dir] = folderIn(n, dir).Background(tenAtATime, "3")
		jobs[dir].AwaitOutput("round 1")
	}
	return jobs
}

func TestWriterOfADatabaseStaysLiveWhileAnotherNodeReads(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "sqlite3")
	for _, offline := range []string{"nobody", "writer", "reader"} {
		t.Run(offline+" is offline", func(t *testing.T) {
			t.Parallel()
			writer, reader := rig.TwoNodes(t, nil, "locks=Node")
			jobs := startWriters(writer)
			writer.Sync()
			reader.Sync()
			reader.Tree()
			if n := map[string]*rig.Node{"writer": writer, "reader": reader}[offline]; n != nil {
				n.Disconnect()
			}
			for dir, reading := range readings {
				want(t, "what is read, "+dir, folderIn(reader, dir).Shell(reading), "10\n")
			}
			if offline == "reader" {
				reader.Restart() // what it knows of its own changes must last
				reader.Disconnect()
			} else {
				reader.Sync()
			}
			for _, round := range []string{"round 2", "round 3"} {
				for _, job := range jobs {
					job.Proceed()
					job.AwaitOutput(round)
				}
				for _, n := range []*rig.Node{writer, reader} {
					n.Reconnect()
					n.Sync()
				}
			}
			for dir, job := range jobs {
				want(t, "what is read while it is open, "+dir, folderIn(reader, dir).Shell(countOf, "db"), "ok\n30\n")
				job.Proceed()
				rig.Check(t, job.Wait())
			}
			rig.Converge(t, reader, writer, reader)
			for dir := range readings {
				want(t, "the check and the rows, "+dir, folderIn(writer, dir).Shell(countOf, "db"), "ok\n30\n")
			}
			wantConflicts(t, writer)
		})
	}
}

// Ways in which a program can leave a database of one row for the next to recover.
var leftToRecover = map[string]string{
	"log": walTable + `; sqlite3 db ".dbconfig no_ckpt_on_close on" "insert into t values ('old')"`,
	"journal": `sqlite3 db "create table t (x); create table u (x); insert into t values ('old')"
		sqlite3 db "pragma cache_size=1" "begin" "update t set x = 'torn'" \
		"insert into u select randomblob(4000) from generate_series(1, 50)" '.shell kill -9 $PPID' || test -s db-journal`,
}

func TestRecoveryOfADatabaseIsNoWrite(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "sqlite3")
	a, b := rig.TwoNodes(t, nil)
	type pair struct{ onA, onB, rows string }
	read, write := readings["closed"], `sqlite3 db "insert into t values ('new')"`
	pairs := map[string]pair{
		"a writes": {write, read, "old new"}, "b writes": {read, write, "old new"}, "both read": {read, readings["truncated"], "old"},
	}
	each := func(visit func(dir, setUp string, p pair)) {
		for left, setUp := range leftToRecover {
			for name, p := range pairs {
				visit(left+", "+name, setUp, p)
			}
		}
	}
	each(func(dir, setUp string, _ pair) {
		a.Mkdir(dir)
		folderIn(a, dir).Shell(setUp)
	})
	rig.Converge(t, a, b)
	a.Disconnect()
	b.Disconnect()
	each(func(dir, _ string, p pair) {
		folderIn(b, dir).Shell(p.onB)
		folderIn(a, dir).Shell(p.onA)
	})
	shown := map[string]time.Time{}
	each(func(dir, _ string, _ pair) {
		for _, n := range []*rig.Node{a, b} {
			shown[n.Path(dir)] = n.Stat(dir + "/db").ModTime()
		}
	})
	rig.Converge(t, b, a)
	each(func(dir, _ string, _ pair) {
		for _, n := range []*rig.Node{a, b} {
			want(t, "the time has gone back on "+n.Name+", "+dir, n.Stat(dir+"/db").ModTime().Before(shown[n.Path(dir)]), false)
		}
	})
	each(func(dir, _ string, p pair) { wantRows(t, folderIn(b, dir), "db", p.rows) })
	wantConflicts(t, b)
}

// Other nodes see the journal of a transaction that is slow to commit, and with WriteThrough of any.
func TestRollbackOnAnotherNodeUndoesNoCommit(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "sqlite3")
	for _, first := range []string{"writer", "reader"} {
		t.Run(first+" first", func(t *testing.T) {
			t.Parallel()
			writer, reader := rig.TwoNodes(t, nil, "locks=Node")
			// This is a transaction at its last step, which is to remove the journal.
			writer.Shell(`sqlite3 db "create table t (x); insert into t values ('old')"
				sqlite3 db "pragma synchronous=off" "begin" "insert into t values ('new')" ".shell cp db-journal saved" "commit"
				cp saved db-journal`)
			rig.Converge(t, writer, reader)
			writer.Disconnect()
			reader.Disconnect()
			writer.Shell(`exec 3<>db; rm db-journal`)
			want(t, "the rows after the rollback", reader.Shell(readings["closed"]), "1\n")
			if first == "writer" {
				rig.Converge(t, writer, reader)
			} else {
				rig.Converge(t, reader, writer)
			}
			wantRows(t, reader.Folder, "db", "old new")
			wantConflicts(t, reader)
		})
	}
}

func TestNodeThatHasHeardOfACheckpointKeepsItsLogOffline(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "sqlite3")
	a, b := rig.TwoNodes(t, nil, "locks=Node")
	a.Shell(leftToRecover["log"])
	rig.Converge(t, a, b)
	// While the main file is open, its next version cannot be fetched.
	holder := a.Background(`exec 3<>db; echo open; read go`)
	holder.AwaitOutput("open")
	b.Shell(readings["closed"])
	b.Sync()
	a.Sync()
	a.Disconnect()
	holder.Proceed()
	rig.Check(t, holder.Wait())
	a.Shell(`sqlite3 db "insert into t values ('new')"`)
	rig.Converge(t, a, b)
	wantRows(t, b.Folder, "db", "old new")
	wantConflicts(t, b)
}

func TestOpenConnectionGoesOnInItsKeptCopy(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "sqlite3")
	for _, mode := range []string{"wal", "delete"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			a, b := rig.TwoNodes(t, nil, "locks=Node")
			a.Shell(`sqlite3 db "pragma journal_mode=$1" "create table t (x)"`, mode)
			rig.Converge(t, a, b)
			a.Disconnect()
			job := a.Background(tenAtATime, "3")
			b.Shell(endings["with a wal"], "B")
			b.Sync()
			for _, round := range []string{"round 1", "round 2", "round 3"} {
				job.AwaitOutput(round)
				a.Reconnect()
				a.Sync()
				job.Proceed()
			}
			rig.Check(t, job.Wait())
			rig.Converge(t, a, b)
			wantRows(t, a.Folder, "db", "B")
			want(t, "the kept copy", a.Shell(countOf, "db.conflict-a-1"), "ok\n30\n")
			wantConflicts(t, b, protocol.BothWrote)
		})
	}
}

func TestIndexOfALogStaysOnItsNode(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "sqlite3")
	a, b := rig.TwoNodes(t, nil, "locks=Node")
	a.Shell(walTable)
	job := a.Background(tenAtATime, "2")
	job.AwaitOutput("round 1")
	a.KillVenus()
	job.Proceed()
	job.AwaitOutput("round 2")
	a.Sync()
	b.Sync()
	want(t, "the index is in use", strings.Trim(a.Read("db-shm"), "\x00") != "", true)
	want(t, "the index elsewhere", b.Read("db-shm"), "")
	want(t, "the rows elsewhere", b.Shell(readings["read-only"]), "20\n")
	want(t, "the index once it is closed", b.Read("db-shm"), "")
}
