package csi_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/test/kubetest"
)

// tenant is a pod that has an fsGroup. Its primary group is root's, as when runAsGroup is left out.
type tenant struct {
	t           *testing.T
	target      string
	user, group uint32
}

func (n *node) startTenant(pod string, user, group uint32) tenant {
	n.t.Helper()
	req := n.claim(pod, "shop/a")
	req.GetVolumeCapability().GetMount().VolumeMountGroup = fmt.Sprint(group)
	return tenant{t: n.t, target: n.publish(req), user: user, group: group}
}

// run runs script in the volume. The user cannot pass kubelet's directories, so it is handed the mount.
func (p tenant) run(script string) (string, error) {
	dir, err := os.Open(p.target)
	if err != nil {
		return "", err
	}
	defer dir.Close()
	cmd := exec.CommandContext(p.t.Context(), "sh", "-ec", "cd /proc/self/fd/3; umask 022; "+script)
	cmd.ExtraFiles, cmd.Env = []*os.File{dir}, append(os.Environ(), "LC_ALL=C")
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: p.user, Groups: []uint32{p.group}}}
	output, err := cmd.CombinedOutput()
	return strings.TrimSpace(string(output)), err
}

func (p tenant) can(script string) string {
	p.t.Helper()
	output, err := p.run(script)
	if err != nil {
		p.t.Fatalf("user %d of group %d cannot run %q: %s (%v)", p.user, p.group, script, output, err)
	}
	return output
}

func (p tenant) cannot(scripts ...string) {
	p.t.Helper()
	for _, script := range scripts {
		if output, err := p.run(script); err == nil || !strings.Contains(output, "Permission denied") {
			p.t.Errorf("user %d of group %d runs %q, and gets %q (%v)", p.user, p.group, script, output, err)
		}
	}
}

// makeFiles makes a private file, one for the group, one for all to read, and a directory such as PostgreSQL's.
func (p tenant) makeFiles() {
	p.t.Helper()
	p.can(fmt.Sprintf("g=%d; (umask 077; echo x >private$g; mkdir pg$g); (umask 007; echo x >team$g); echo x >public$g", p.group))
}

// wantOnlyOwnFiles checks what p may do with the files of makeFiles, and with root's.
func (p tenant) wantOnlyOwnFiles(otherGroup uint32) {
	p.t.Helper()
	mine, theirs := fmt.Sprintf("g=%d; ", p.group), fmt.Sprintf("g=%d; ", otherGroup)
	p.can(mine + "echo x >>private$g; echo x >>seed/f; touch seed/$g; rm seed/$g")
	p.can(theirs + "cat public$g")
	p.cannot(theirs+"cat private$g", theirs+"cat team$g", theirs+"echo x >>public$g", theirs+"ls pg$g")
	if got, want := p.can(mine+"stat -c '%u:%g %A' pg$g"), fmt.Sprintf("%d:%d drwx--S---", p.user, p.group); got != want {
		p.t.Errorf("a private directory shows as %s, want %s", got, want)
	}
	sidecar := p
	sidecar.user++
	sidecar.can(mine + "echo x >>team$g")
	sidecar.cannot(mine + "cat private$g")
}

// seededNode has a volume with a private directory of root's, and returns where root has that volume.
func seededNode(t *testing.T) (*node, string) {
	t.Helper()
	n, _ := servedNode(t)
	root := n.publish(n.claim("root", "shop/a"))
	must(t, os.Chmod(root, 0o755))
	must(t, os.Mkdir(filepath.Join(root, "seed"), 0o700))
	write(t, filepath.Join(root, "seed"), "root's")
	return n, root
}

// rebootWith ends the plugin and every mount of a seededNode, which has targets, and starts it again.
func (n *node) rebootWith(targets ...string) {
	n.t.Helper()
	n.crash()
	for _, target := range append(targets, filepath.Join(n.args.StateDir, "mounts", "a")) {
		must(n.t, unix.Unmount(target, unix.MNT_DETACH))
	}
	n.start()
	kubetest.Eventually(n.t, func() error {
		if records, err := os.ReadDir(filepath.Join(n.args.StateDir, "published")); err != nil || len(records) > 0 {
			return fmt.Errorf("the plugin remembers %d pods (%w)", len(records), err)
		}
		return nil
	})
}

func TestFSGroupsKeepTheirOwnFiles(t *testing.T) {
	t.Parallel()
	n, root := seededNode(t)
	one := n.startTenant("one", 1000, 2000)
	one.makeFiles()
	two := n.startTenant("two", 1500, 3000)
	two.makeFiles()
	check := func() {
		t.Helper()
		one.wantOnlyOwnFiles(two.group)
		two.wantOnlyOwnFiles(one.group)
	}
	check()
	tenant{t: t, target: root, user: 1800, group: 4000}.cannot("ls seed", "touch new")

	t.Log("A pod can use the subPath that kubelet makes for it, and copy a common file with its mode.")
	var top unix.Stat_t
	must(t, unix.Stat(two.target, &top))
	must(t, unix.Mkdir(filepath.Join(two.target, "sub"), top.Mode&0o7777))
	must(t, unix.Chmod(filepath.Join(two.target, "sub"), top.Mode&0o7777))
	if got := two.can("cp --preserve=mode seed/f sub/copy; stat -c '%g %a' sub/copy"); got != "3000 660" {
		t.Errorf("the copy has the group and mode %s", got)
	}

	t.Log("Nothing changes when the plugin restarts, or a pod with root's group comes.")
	n.stop(syscall.SIGKILL)
	n.start()
	check()
	zero := n.startTenant("zero", 1700, 0)
	zero.makeFiles()
	zero.wantOnlyOwnFiles(one.group)
	one.cannot("cat private0", "ls pg0")
	check()
	must(t, n.unpublish(zero.target))

	t.Log("Nor does the pod that is first to start after a reboot get the other's files.")
	n.rebootWith(root, one.target, two.target)
	n.startTenant("two", 1500, 3000).wantOnlyOwnFiles(one.group)
}

// Unpacking an archive leaves directories that lack the setgid bit.
func TestFileInAPlainDirectoryStaysPrivateAfterAReboot(t *testing.T) {
	t.Parallel()
	n, root := seededNode(t)
	one, two := n.startTenant("one", 1000, 2000), n.startTenant("two", 1500, 3000)
	one.can("mkdir plain; chmod g-s plain; umask 077; echo x >plain/key; mkdir plain/keys")
	two.cannot("cat plain/key", "ls plain/keys")
	n.rebootWith(root, one.target, two.target)
	n.startTenant("two", 1500, 3000).cannot("cat plain/key", "ls plain/keys")
	if got := n.startTenant("one", 1000, 2000).can("stat -c %a plain/key"); got != "600" {
		t.Errorf("the key has the mode %s", got)
	}
}

func TestPostgreSQLStartsBesideOtherFSGroups(t *testing.T) {
	t.Parallel()
	// Debian keeps the server's programs off the PATH.
	programs, _ := filepath.Glob("/usr/lib/postgresql/*/bin") // The pattern is valid.
	if len(programs) == 0 {
		kubetest.Unavailable(t, "needs PostgreSQL under /usr/lib/postgresql")
	}
	const nobody = 65534 // PostgreSQL wants a user that has a name.
	setUp := "PATH=" + programs[0] + ":$PATH; export PGDATA=/proc/self/fd/3/pg; cd /; "
	n, _ := seededNode(t)
	before := n.startTenant("before", 1000, 2000)
	database := n.startTenant("database", nobody, 3000)
	database.can(setUp + "initdb --no-sync")
	after := n.startTenant("after", 1500, 4000)

	if got := database.can(setUp + "echo 'select 6 * 7' | postgres --single -F postgres"); !strings.Contains(got, `"42"`) {
		t.Errorf("PostgreSQL says %s", got)
	}
	before.cannot("cat pg/PG_VERSION")
	after.cannot("cat pg/PG_VERSION")
}

func TestChangedFSGroupGetsTheOldFiles(t *testing.T) {
	t.Parallel()
	n, _ := seededNode(t)
	old := n.startTenant("old", 1000, 2000)
	old.makeFiles()
	must(t, n.unpublish(old.target))
	n.startTenant("new", 1500, 3000).can("echo x >>private2000; touch pg2000/f")
}

func TestReadOnlyPodKeepsItsGroupsFiles(t *testing.T) {
	t.Parallel()
	n, root := seededNode(t)
	must(t, os.WriteFile(filepath.Join(root, "theirs"), nil, 0o640))
	must(t, os.Chown(filepath.Join(root, "theirs"), 1600, 3000))
	req := n.claim("reader", "shop/a")
	req.Readonly, req.GetVolumeCapability().GetMount().VolumeMountGroup = true, "3000"
	reader := tenant{t: t, target: n.publish(req), user: 1500, group: 3000}
	reader.cannot("ls seed")

	n.startTenant("writer", 1000, 2000).cannot("cat theirs")
	reader.can("cat theirs")
}
