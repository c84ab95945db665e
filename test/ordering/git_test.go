package ordering

import (
	"fmt"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

// withGit starts a script that runs git with none of this machine's settings.
const withGit = `export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1
	git() { command git -c user.name=test -c user.email=test@example.com -c gc.auto=0 "$@"; }
	`

// repository is a git repository at the volume's root, which starts with loose objects of 20 KiB.
type repository struct{ objects int }

func (r repository) create(n *rig.Node) {
	for i := range r.objects {
		n.Write(fmt.Sprint("files/", i), rig.Noise(uint64(i), 20*kib))
	}
	n.Shell(withGit + `git init -q -b main; git add files; git commit -qm first`)
}

func (repository) work(n *rig.Node) (*rig.Job, func()) {
	job := n.Background(withGit + `while :; do
		for i in 1 2 3 4 5; do
			head -c 20000 /dev/urandom >files/$i; git commit -qam next; git rev-list --count HEAD; sleep 0.1
		done
		git gc -q --prune=now
	done`)
	return job, job.Kill
}

func (repository) check(n *rig.Node) int {
	n.T.Helper()
	// Git leaves it to the user to remove its lock files, after a power cut too.
	return lastNumber(n.T, n.Shell(withGit+`find .git '(' -name '*.lock' -o -name gc.pid -o -name packed-refs.new ')' -delete
		git fsck --full --strict --no-dangling >&2; git rev-list --count HEAD`))
}

func TestGitSurvivesTheLossOfItsNode(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "git")
	survivesLosses(t, repository{objects: rig.Sized(100, 500)})
}

func TestGitKeepsItsObjectsUntilTheirPackHasArrived(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "git")
	site, repo := rig.NewSite(t), repository{objects: rig.Sized(450, 1000)}
	a := site.Node("a", rig.Patient...)
	repo.create(a)
	slowDown(a)
	a.Link.SilenceAfter(partway)
	a.Shell(withGit + "git gc -q --prune=now")
	if commits := repo.check(loseWhenSilent(site, a)); commits != 1 {
		t.Errorf("the repository has %d commits, want 1", commits)
	}
}
