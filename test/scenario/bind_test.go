package scenario

import (
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/test/rig"
)

func TestBoundFileOutlivesItsReplacement(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	const before, after = "old", "the new one"
	// Each file is named for what the container has done with it, and for how it is replaced.
	type file struct{ use, change string }
	var (
		files = rig.Files{"covered": before}
		bound = map[file]*rig.SubPath{}
	)
	for _, use := range []string{"unread", "read", "open", "closed-late"} {
		for _, change := range []string{"overwritten", "renamed-over"} {
			files[use+"."+change], bound[file{use, change}] = before, nil
		}
	}
	site := rig.NewSite(t)
	a := site.Node("a")
	a.WriteAll(files)
	a.Sync()
	b := site.Node("b")

	var closeLate []*os.File
	for f := range bound {
		bound[f] = rig.StartSubPath(t, b.Path(f.use+"."+f.change))
		if f.use != "unread" {
			want(t, "at first", bound[f].Read(), before)
		}
		if f.use == "open" || f.use == "closed-late" {
			opened, err := os.Open(bound[f].Path)
			rig.Check(t, err)
			defer opened.Close()
			if f.use == "closed-late" {
				closeLate = append(closeLate, opened)
			}
		}
	}
	want(t, "the file that gets a mount on top", b.Read("covered"), before)
	cover := rig.Folder{T: t, Dir: t.TempDir()}
	cover.Write("f", "on top")
	rig.Check(t, syscall.Mount(cover.Path("f"), b.Path("covered"), "", syscall.MS_BIND, ""))
	defer func() { rig.Check(t, syscall.Unmount(b.Path("covered"), syscall.MNT_DETACH)) }()

	a.Write("covered", after)
	for f := range bound {
		if f.change == "overwritten" {
			a.Write(f.use+"."+f.change, after)
		} else {
			a.Save(f.use+"."+f.change, after)
		}
	}
	a.Sync()
	b.Sync()
	for _, opened := range closeLate {
		rig.Check(t, opened.Close())
	}
	want(t, "the mount on top", b.Read("covered"), "on top")
	want(t, "by its path, a file that a container has open", b.Read("open.overwritten"), after)

	t.Log("The containers read whole versions, also once the old files' grace is over and Venus has restarted.")
	readAll := func() error {
		for f, container := range bound {
			if got := container.Read(); got != before && got != after {
				t.Fatalf("%v reads as %q", f, got)
			}
		}
		return nil
	}
	rig.Throughout(t, 6*time.Second, readAll)
	b.KillVenus()
	rig.Check(t, readAll())
	for f, container := range bound {
		t.Log("Restarting the container of", f)
		container.Restart()
		want(t, "after a restart", container.Read(), after)
	}
}

func TestBoundFileGivesNobodyItsPrivateSuccessor(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	site := rig.NewSite(t)
	a := site.Node("a")
	a.Shell("echo public >f; chmod 644 f")
	a.Sync()
	b := site.Node("b")
	container := rig.StartSubPath(t, b.Path("f"))
	a.Shell("umask 077; echo secret >g; mv g f")
	a.Sync()
	b.Sync()

	// The user cannot pass the test's directories, so it is handed the bind, unopened.
	bind, err := os.OpenFile(container.Path, unix.O_PATH, 0)
	rig.Check(t, err)
	defer bind.Close()
	cmd := exec.Command("sh", "-c", "cat /proc/self/fd/3; cat /proc/self/fd/3")
	cmd.ExtraFiles, cmd.Env = []*os.File{bind}, []string{"LC_ALL=C", "PATH=/usr/bin:/bin"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 1000, Gid: 1000}}
	output, _ := cmd.CombinedOutput()
	wantIn(t, string(output), "Permission denied")
	want(t, "the user has read it", strings.Contains(string(output), "secret"), false)
	want(t, "for its owner", container.Read(), "secret\n")
}
