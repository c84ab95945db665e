package migration

import (
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

const archive = "testdata/format1.tar.gz"

func TestMain(m *testing.M) { rig.Main(m) }

// unpack returns a directory with the archive's site.
func unpack(t *testing.T) rig.Folder {
	t.Helper()
	path, err := filepath.Abs(archive)
	rig.Check(t, err)
	dir := rig.Folder{T: t, Dir: t.TempDir()}
	dir.Shell(`tar --extract --no-same-owner --warning=no-timestamp --file "$1"`, path)
	return dir
}

// wantLike checks that a folder has what a local one has, with the modes, links, times and attributes that edit sets.
func wantLike(t *testing.T, got, local rig.Folder) {
	t.Helper()
	got.WantTree(local.Tree())
	const describe = `find . ! -type d -printf '%p %m %n\n' | sort; stat -c %Y dated`
	if has, wanted := got.Shell(describe), local.Shell(describe); has != wanted {
		t.Errorf("%s has:\n%swant:\n%s", got.Dir, has, wanted)
	}
	value := make([]byte, 100)
	length, err := syscall.Getxattr(got.Path("untouched"), attribute, value)
	if err != nil || string(value[:length]) != attributeValue {
		t.Errorf("in %s the extended attribute is not %q: %v", got.Dir, attributeValue, err)
	}
}

func TestUnsentLogOfFormat1Arrives(t *testing.T) {
	t.Parallel()
	// What each node has done beyond setUp and edit.
	for name, finish := range map[string]func(local, migrated rig.Folder){
		"closed": func(_, _ rig.Folder) {},
		"frozen": func(local, _ rig.Folder) { local.Shell(editAgain) },
		"killed": func(local, migrated rig.Folder) {
			// The rewrite is undone, but kept in case it had ended.
			if kept := migrated.Shell(`tar --extract --to-stdout --file ../../killed-cache/archives/*.tar killed/busy`); kept != "half" {
				migrated.T.Errorf("the archive has %q of the rewrite", kept)
			}
			// The line that was not synced may be there or not.
			local.Append("log", syncedLine)
			if strings.HasSuffix(migrated.Read("log"), unsyncedLine) {
				local.Append("log", unsyncedLine)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := unpack(t)
			site := rig.OpenSite(t, dir.Dir)
			link := rig.NewLink(t, site.Address)
			link.Cut()
			a := site.NodeBehind(link, name)
			if status := a.Status(); status.PendingRecords == 0 || status.Damage != "" {
				t.Fatalf("the node starts with the status %+v", status)
			}
			local := rig.Folder{T: t, Dir: t.TempDir()}
			local.Shell(setUp)
			local.Shell(edit)
			finish(local, in(a, name))

			// The migrated cache opens again, and takes further changes behind the old ones.
			a.Restart()
			for _, f := range []rig.Folder{local, in(a, name)} {
				f.Append("appended", "after the upgrade\n")
			}
			b := site.Node("b")
			rig.Converge(t, a, b)
			wantLike(t, in(b, name), local)
			wantLike(t, in(a, name), local)
			if conflicts := b.Conflicts(); len(conflicts) > 0 {
				t.Errorf("there are conflicts: %+v", conflicts)
			}

			a.Process.Stop()
			b.Process.Stop()
			site.Vice.Stop()
			rig.Coda(t, "fsck", "--cache", a.Cache)
			rig.Coda(t, "fsck", "--data", dir.Path("vice"))
			// The earlier release refuses a cache with this stamp, which it would misread.
			if stamp := dir.Read(name + "-cache/FORMAT"); stamp != "kubecoda cache 2\n" {
				t.Errorf("the cache is stamped %q, want format 2", stamp)
			}
		})
	}
}

func TestNewerFormatIsRefusedAndLeftAlone(t *testing.T) {
	t.Parallel()
	rig.NeedFUSE(t)
	dir := unpack(t)
	dir.Write("closed-cache/FORMAT", "kubecoda cache 999\n")
	dir.Write("vice/FORMAT", "kubecoda data 999\n")
	const describe = `find closed-cache vice -type f -printf '%p %s %T@\n' | sort`
	before := dir.Shell(describe)

	node := rig.NewNode(t, dir.Dir, "closed", rig.NewSite(t).Address)
	for _, args := range [][]string{
		node.MountArgs(),
		{"fsck", "--cache", node.Cache},
		{"vice", "--data", dir.Path("vice"), "--listen", "127.0.0.1:0", "--insecure"},
		{"fsck", "--data", dir.Path("vice")},
	} {
		rig.WantRefusal(t, rig.Command(args...), "format 999", "newer coda")
	}
	if after := dir.Shell(describe); after != before {
		t.Errorf("the files were:\n%sand are now:\n%s", before, after)
	}
}
