package ordering

import (
	"errors"
	"maps"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

// atomically returns `coda atomically` with a script that runs in the node's mount.
func atomically(n *rig.Node, script string) *exec.Cmd {
	return rig.Command("atomically", n.Dir, "--", "sh", "-ec", `cd "$0"; `+script, n.Dir)
}

var (
	beforeUpdate = rig.Files{"f": "old", "gone": "old"}
	afterUpdate  = rig.Files{"f": "new", "d/g": "new", "last": "new"}
)

// startUpdate returns a command that has made and synced half of its changes, and waits to Proceed.
func startUpdate(n *rig.Node) *rig.Job {
	n.T.Helper()
	update := rig.StartJob(n.T, atomically(n, `printf new >f; mkdir d; printf new >d/g; sync f d/g d .
		echo halfway; read go
		rm gone; printf new >last`))
	update.AwaitOutput("halfway")
	return update
}

// finishUpdate checks that another node sees nothing of the update until it ends, and then all at once.
func finishUpdate(t *testing.T, update *rig.Job, other *rig.Node) {
	t.Helper()
	rig.Throughout(t, aWhile, func() error { return other.HasTree(beforeUpdate) })
	stamp := other.Status().Stamp
	update.Proceed()
	rig.Check(t, update.Wait())
	other.AwaitTree(afterUpdate)
	other.Sync()
	if commits := other.Status().Stamp - stamp; commits != 1 {
		t.Errorf("the update has arrived in %d commits", commits)
	}
}

func TestAtomicallyShowsNothingUntilTheCommandEnds(t *testing.T) {
	t.Parallel()
	for _, setting := range []string{"writeMode=WriteBack", "writeMode=WriteThrough", "ordering=Independent"} {
		t.Run(setting, func(t *testing.T) {
			t.Parallel()
			a, b := rig.TwoNodes(t, beforeUpdate, setting)
			finishUpdate(t, startUpdate(a), b)
		})
	}
}

func TestAtomicallyOutlivesVenus(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, beforeUpdate)
	update := startUpdate(a)
	a.KillVenus()
	finishUpdate(t, update, b)
}

func TestAtomicallyExitsAsItsCommandDoes(t *testing.T) {
	t.Parallel()
	a := rig.NewSite(t).Node("a")
	for script, code := range map[string]int{"true": 0, "false": 1, "exit 42": 42, "kill -TERM $$": 128 + int(syscall.SIGTERM)} {
		cmd := atomically(a, "echo out; echo err >&2; touch f; "+script)
		var stderr strings.Builder
		cmd.Stderr = &stderr
		stdout, _ := cmd.Output() // ProcessState has the result
		if got := cmd.ProcessState.ExitCode(); got != code || string(stdout) != "out\n" || stderr.String() != "err\n" {
			t.Errorf("%q exits with %d and prints %q and %q, want %d and only the command's output", script, got, stdout, &stderr, code)
		}
	}
	rig.WantRefusal(t, rig.Command("atomically", a.Dir, "--", "no-such-program"), "no-such-program")

	outside := rig.Folder{T: t, Dir: t.TempDir()}
	rig.WantRefusal(t, rig.Command("atomically", outside.Dir, "--", "touch", outside.Path("ran")), "not in a mounted Coda volume")
	outside.WantTree(rig.Files{})
	drain(a)
}

func TestAtomicChangesThatConflictAreKeptAsideTogether(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"contested": "old", "uncontested": "old"})
	a.Disconnect()
	a.Write("earlier", "lands")
	_, err := rig.Run(atomically(a, `printf "a's first" >contested; printf "a's second" >uncontested`))
	rig.Check(t, err)
	a.Write("later", "lands")
	b.Write("contested", "b's")
	rig.Converge(t, b, a)

	rig.Check(t, errors.Join(
		has(b, "contested", "b's"), has(b, "uncontested", "old"), has(b, "earlier", "lands"), has(b, "later", "lands")))
	tree := b.Tree()
	for _, kept := range []string{"a's first", "a's second"} {
		if !slices.Contains(slices.Collect(maps.Values(tree)), kept) {
			t.Errorf("%q is not kept in %q", kept, tree)
		}
	}
	if len(b.Conflicts()) == 0 {
		t.Error("no conflict is listed")
	}
}

func TestAtomicallyThatIsKilledDoesNotHoldTheLog(t *testing.T) {
	t.Parallel()
	for name, kill := range map[string]func(*rig.Node, *rig.Job){
		"alone": func(_ *rig.Node, update *rig.Job) { update.Kill() },
		"after Venus": func(a *rig.Node, update *rig.Job) {
			a.KillVenus()
			update.Kill()
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := rig.TwoNodes(t, beforeUpdate)
			kill(a, startUpdate(a))
			a.Write("later", "lands")
			drain(a)
			b.Sync()
			rig.Check(t, has(b, "later", "lands"))
			b.WantTree(a.Tree())
		})
	}
}
