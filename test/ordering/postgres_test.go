package ordering

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/test/rig"
)

// nobody runs the server if the test is root's, since PostgreSQL refuses to run as root.
const nobody = 65534

// postgres is a PostgreSQL cluster in the volume's directory pg, with pgbench's tables.
type postgres struct {
	t *testing.T
	// programs is the directory of the programs, and sockets that of the server's only socket.
	programs, sockets string
}

func newPostgres(t *testing.T) postgres {
	t.Helper()
	// Debian keeps the server's programs off the PATH.
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb") // the pattern is valid
	if len(found) == 0 {
		rig.Need(t, "PostgreSQL", errors.New("no initdb is under /usr/lib/postgresql"))
	}
	sockets, err := os.MkdirTemp("", "pg") //nolint:usetesting // the test's own directory has too long a path
	rig.Check(t, err)
	t.Cleanup(func() { rig.Check(t, os.RemoveAll(sockets)) })
	if os.Geteuid() == 0 {
		rig.Check(t, os.Chown(sockets, nobody, nobody))
	}
	return postgres{t: t, programs: filepath.Dir(found[len(found)-1]), sockets: sockets}
}

// shell returns a script that runs as the server's user, with the programs at hand.
func (p postgres) shell(script string, args ...string) *exec.Cmd {
	cmd := exec.Command("sh", append([]string{"-ec", script, "sh"}, args...)...)
	cmd.Dir = p.sockets
	cmd.Env = []string{"PATH=" + p.programs + ":/usr/bin:/bin", "PGHOST=" + p.sockets, "PGUSER=test", "PGDATABASE=postgres", "LC_ALL=C"}
	// On SIGQUIT the server ends its children too, and writes no checkpoint.
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGQUIT}
	if os.Geteuid() == 0 {
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
	}
	return cmd
}

func (p postgres) run(script string, args ...string) string {
	p.t.Helper()
	output, err := rig.Run(p.shell(script, args...))
	if err != nil {
		p.t.Fatalf("%s: %s%v", script, output, err)
	}
	return output
}

// serve starts the server, and waits until it has recovered. stop ends it with a signal.
func (p postgres) serve(n *rig.Node) (stop func(syscall.Signal)) {
	p.t.Helper()
	// By default a recovery would first open, and so fetch, each of a thousand files that it has no use for.
	server := rig.StartJob(p.t, p.shell(`exec postgres -D "$1" -k "$PGHOST" -c listen_addresses= \
		-c shared_buffers=16MB -c recovery_init_sync_method=syncfs`, n.Path("pg")))
	stop = func(signal syscall.Signal) {
		server.Signal(signal)
		_ = server.Wait() // the next start shows what it has left
	}
	p.t.Cleanup(func() { stop(syscall.SIGQUIT) })
	rig.Eventually(p.t, func() error {
		server.WantRunning()
		_, err := rig.Run(p.shell("pg_isready || { sleep 0.2; false; }"))
		return err
	})
	return stop
}

func (p postgres) create(n *rig.Node) {
	p.run(`initdb --no-sync --auth trust --username test "$1"`, n.Path("pg"))
	stop := p.serve(n)
	p.run(`pgbench --quiet --initialize; psql -c 'create extension amcheck'`)
	stop(syscall.SIGINT)
}

// load runs pgbench at a rate whose writes the slow link can carry, with a checkpoint about every so many seconds.
func (p postgres) load(n *rig.Node, checkpointEvery int) (*rig.Job, func()) {
	stopServer := p.serve(n)
	job := rig.StartJob(p.t, p.shell(`pgbench --no-vacuum --client 2 --rate 40 --time 3600 >&2 &
		while :; do
			for i in $(seq $(($1 * 2))); do kill -0 $!; psql -Atc 'select count(*) from pgbench_history'; sleep 0.5; done
			psql -qc checkpoint
		done`, fmt.Sprint(checkpointEvery)))
	return job, func() {
		job.Kill()
		stopServer(syscall.SIGQUIT)
	}
}

func (p postgres) work(n *rig.Node) (*rig.Job, func()) { return p.load(n, 2) }

func (p postgres) check(n *rig.Node) int {
	p.t.Helper()
	defer p.serve(n)(syscall.SIGINT)
	// Each transaction adds one amount to an account, a teller and a branch, and notes it in the history.
	said := p.run(`pg_amcheck --heapallindexed --relation 'pgbench_*' >&2
		psql -At -c 'select count(distinct total) from (
			select sum(abalance) from pgbench_accounts union all select sum(tbalance) from pgbench_tellers union all
			select sum(bbalance) from pgbench_branches union all select coalesce(sum(delta), 0) from pgbench_history) as sums (total)' \
		-c 'select count(*) from pgbench_history'`)
	if !strings.HasPrefix(said, "1\n") {
		p.t.Fatalf("the balances and the history do not add up to the same: %q", said)
	}
	return lastNumber(p.t, said)
}

func TestPostgreSQLSurvivesTheLossOfItsNode(t *testing.T) {
	t.Parallel()
	survivesLosses(t, newPostgres(t))
}

// The control file is small, and names a place in a write-ahead log that is large and never rests.
func TestPostgreSQLRecoversFromACheckpointThatHasJustArrived(t *testing.T) {
	t.Parallel()
	const controlFile = "pg/global/pg_control"
	p, site := newPostgres(t), rig.NewSite(t)
	a := site.Node("a", rig.Patient...)
	p.create(a)
	slowDown(a)
	watcher := site.Node("watcher")
	job, stop := p.load(a, 3600)
	committed := awaitCommits(t, job, 40)
	p.run("psql -c checkpoint")
	checkpointed := a.Read(controlFile)
	rig.Within(t, rig.Promised(15*time.Second), func() error { return has(watcher, controlFile, checkpointed) })

	b := lose(site, a)
	stop()
	if found := p.check(b); found < committed {
		t.Errorf("the next node has %d commits, but %d preceded the checkpoint", found, committed)
	}
}
