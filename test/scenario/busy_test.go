package scenario

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/test/rig"
)

// Each transaction changes pages all over the database, and keeps its sum.
const (
	busySchema = `create table t (id integer primary key, n, filler); create index i on t (n); create table commits (n); insert into commits values (0);
		insert into t select value, 0, zeroblob(3000) from generate_series(0, %d - 1);`
	busyTransaction = `begin; update commits set n = n + 1;
		update t set n = n + 1, filler = randomblob(3000) where id in (select (value * %[1]d / 8 + (select n * 37 from commits)) %% %[1]d from generate_series(0, 7));
		commit;
`
	busyCheck = `sqlite3 db "pragma integrity_check" "select sum(n) - 8 * (select n from commits) from t" "select n from commits"`
)

// keepWriting runs transactions without pause until stop is called.
func keepWriting(t *testing.T, path, pragmas string, rows int) (stop func()) {
	t.Helper()
	cmd := exec.Command("sqlite3", "-bail", path)
	queued, input, err := os.Pipe()
	rig.Check(t, err)
	// All that the pipe holds is run before the writer stops.
	_, err = unix.FcntlInt(input.Fd(), unix.F_SETPIPE_SZ, os.Getpagesize())
	rig.Check(t, err)
	cmd.Stdin = queued
	ended, stopping := make(chan error, 1), make(chan struct{})
	go func() {
		_, err := rig.Run(cmd)
		ended <- errors.Join(err, queued.Close())
	}()
	go func() {
		defer input.Close()
		for text := pragmas + fmt.Sprintf(busySchema, rows); ; text = fmt.Sprintf(busyTransaction, rows) {
			select {
			case <-stopping:
				return
			default:
				if _, err := io.WriteString(input, text); err != nil {
					return
				}
			}
		}
	}()
	return func() {
		close(stopping)
		if err := <-ended; err != nil {
			t.Errorf("the writer has failed: %v", err)
		}
	}
}

// copyDatabase copies a database's files, opening them as SQLite does.
func copyDatabase(from, to rig.Folder, suffixes ...string) error {
	for _, suffix := range suffixes {
		file, err := os.OpenFile(from.Path("db"+suffix), os.O_RDONLY|syscall.O_NOFOLLOW, 0)
		if suffix != "" && errors.Is(err, syscall.ENOENT) {
			continue
		} else if err != nil {
			return err
		}
		defer file.Close()
		data, err := io.ReadAll(file)
		if err != nil {
			return err
		}
		to.Write("db"+suffix, string(data))
	}
	return nil
}

// commitsIn checks a copy of a database, and returns the number of its last commit.
func commitsIn(t *testing.T, f rig.Folder) int {
	t.Helper()
	if f.Shell(`sqlite3 db "select count(*) from sqlite_master"`) != "3\n" {
		return 0 // it is still being set up
	}
	said := strings.Fields(f.Shell(busyCheck))
	if slices.Equal(said, []string{"ok"}) {
		return 0 // its tables are still empty
	}
	if len(said) < 2 || said[0] != "ok" || len(said) == 3 && said[1] != "0" {
		t.Fatalf("the check and the difference from the sum are %.300q", said)
	}
	commits, _ := strconv.Atoi(said[len(said)-1])
	return commits
}

func TestBusyDatabaseKeepsArrivingWhole(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "sqlite3")
	for name, db := range map[string]struct {
		pragmas string
		rows    int // of 4 KiB
	}{
		"large, wal":      {"pragma journal_mode=wal; pragma synchronous=normal; pragma wal_autocheckpoint=200;", 2400},
		"large, rollback": {"pragma journal_mode=delete;", 2400},
		"large, memory":   {"pragma journal_mode=memory;", 2400},
		"small, off":      {"pragma journal_mode=off;", 200},
		"small, persist":  {"pragma journal_mode=persist;", 200},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := rig.TwoNodes(t, nil)
			stop := keepWriting(t, a.Path("db"), db.pragmas, db.rows)
			func() {
				defer stop()
				last, seen := 0, uint64(0)
				for version := range 3 {
					rig.Eventually(t, func() error {
						b.AwaitStatus(func(s control.Status) (isNews bool) {
							isNews, seen = s.Stamp > seen, s.Stamp
							return isNews
						})
						set, alone := rig.Folder{T: t, Dir: t.TempDir()}, rig.Folder{T: t, Dir: t.TempDir()}
						defer func() { _, _ = os.RemoveAll(set.Dir), os.RemoveAll(alone.Dir) }()
						if err := copyDatabase(b.Folder, set, "", "-wal", "-journal"); err != nil {
							return err
						}
						rig.Check(t, copyDatabase(set, alone, ""))
						commits := max(commitsIn(t, alone), commitsIn(t, set))
						if commits <= last {
							return fmt.Errorf("after %d versions b is still at commit %d", version, last)
						}
						last = commits
						return nil
					})
					if version == 0 {
						a.KillVenus() // the next must know that it sees the writes
					}
				}
			}()
			rig.Converge(t, a, b)
			wantConflicts(t, b)
		})
	}
}

// A transaction is shipped halfway, with its journal, only once it has stood still for 10 s.
func TestRestartDoesNotTakeATransactionForStalled(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "sqlite3")
	a := rig.NewSite(t).Node("a")
	a.Shell(`sqlite3 db "create table t (x)"`)
	a.Sync()
	cmd := exec.Command("sqlite3", "-bail", a.Path("db"))
	input, err := cmd.StdinPipe()
	rig.Check(t, errors.Join(err, cmd.Start()))
	defer func() { rig.Check(t, errors.Join(input.Close(), cmd.Wait())) }()
	began := time.Now()
	_, err = io.WriteString(input, "pragma cache_size=1; begin; insert into t select randomblob(4000) from generate_series(1, 200);\n")
	rig.Check(t, err)
	until(t, "the transaction has spilled into the database", func() bool { return a.Stat("db").Size() > 780_000 })
	a.KillVenus()
	if _, err := rig.Run(rig.Command("sync", a.Dir, "--timeout", "2s")); err == nil && time.Since(began) < 10*time.Second {
		t.Error("half a transaction has been shipped")
	}
}
