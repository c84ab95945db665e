package scenario

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/test/rig"
)

func contentsOf(t *testing.T, file *os.File) string {
	t.Helper()
	data, err := io.ReadAll(io.NewSectionReader(file, 0, 1<<30))
	rig.Check(t, err)
	return string(data)
}

func overwrite(t *testing.T, file *os.File, text string, offset int64) {
	t.Helper()
	_, err := file.WriteAt([]byte(text), offset)
	rig.Check(t, err)
}

func TestAllThatProgramsHoldOutlivesVenus(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		files := rig.Files{"read": "old", "replaced": "first", "gone": "gone", "mapped": "....", "lock": "", "cwd/f": "here"}
		nodes := rig.NewSite(t).Nodes(2, files, flags...)
		a, b := nodes[0], nodes[1]
		a.Shell("mkdir many; cd many; seq 400 | xargs touch")
		read, replaced, gone := a.Open("read", os.O_RDONLY), a.Open("replaced", os.O_RDONLY), a.Open("gone", os.O_RDWR)
		log, cwd, listing := a.Open("log", os.O_WRONLY|os.O_CREATE|os.O_APPEND), a.Open("cwd", os.O_RDONLY), a.Open("many", os.O_RDONLY)
		mapped := a.Open("mapped", os.O_RDWR)
		memory, err := unix.Mmap(int(mapped.Fd()), 0, 4, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		rig.Check(t, errors.Join(err, mapped.Close(), flock(a.Open("lock", os.O_RDONLY), unix.LOCK_EX)))
		listed, err := listing.Readdirnames(10)
		rig.Check(t, err)
		a.Remove("gone")
		rig.Check(t, gone.Chmod(0o600))
		b.Write("replaced", "2nd")
		rig.Converge(t, b, a)
		inode := inodeOf(a, "read")

		for i, before := range []func(){func() {}, a.Disconnect, a.Link.Cut, a.Reconnect} {
			before()
			memory[i] = 'm'
			overwrite(t, gone, "G", int64(i))
			_, err := log.WriteString(strconv.Itoa(i))
			rig.Check(t, err)
			a.KillVenus()
			want(t, "a file that is open twice", contentsOf(t, read)+a.Read("read"), "oldold")
			want(t, "the version that was opened, and the new one", contentsOf(t, replaced)+a.Read("replaced"), "first2nd")
			wantError(t, "a second lock", flock(a.Open("lock", os.O_RDONLY), unix.LOCK_EX|unix.LOCK_NB), syscall.EAGAIN)
			if i == 1 {
				want(t, "the state after `coda disconnect`", a.Status().State, control.Disconnected)
			}
		}

		rig.Check(t, errors.Join(gone.Truncate(5), gone.Sync()))
		info, err := gone.Stat()
		rig.Check(t, err)
		want(t, "the file without a name", fmt.Sprintf("%q %v", contentsOf(t, gone), info.Mode()), `"GGGG\x00" -rw-------`)
		rest, err := listing.Readdirnames(0)
		rig.Check(t, errors.Join(err, unix.Mkdirat(int(cwd.Fd()), "d", 0o755), unix.Munmap(memory), log.Close(), gone.Close()))
		want(t, "the entries of the listing", len(listed)+len(rest), 400)
		want(t, "the inode number", inodeOf(a, "read"), inode)
		a.Remove("many")
		rig.Converge(t, a, b)
		b.WantTree(rig.Files{"read": "old", "replaced": "2nd", "mapped": "mmmm", "lock": "", "cwd/f": "here", "cwd/d/": "", "log": "0123"})
		wantConflicts(t, b)
	})
}

func TestMappingOutlivesVenusAndAnotherWriter(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"f": "...."})
	mapped, writer := a.Open("f", os.O_RDWR), a.Open("f", os.O_WRONLY)
	memory, err := unix.Mmap(int(mapped.Fd()), 0, 4, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	rig.Check(t, errors.Join(err, mapped.Close()))
	overwrite(t, writer, "w", 0)
	a.Sync()
	a.KillVenus()
	overwrite(t, writer, "w", 1)
	rig.Check(t, writer.Close())
	b.AwaitTree(rig.Files{"f": "ww.."})
	memory[2] = 'm'
	rig.Check(t, unix.Munmap(memory))
	b.AwaitTree(rig.Files{"f": "wwm."})
}

func TestDraftIsNotPublishedByARestart(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"f": "whole"})
	draft := a.Open("f", os.O_WRONLY|os.O_TRUNC)
	overwrite(t, draft, "ha", 0)
	a.KillVenus()
	a.Write("later", "")
	b.AwaitTree(rig.Files{"f": "whole", "later": ""})
	overwrite(t, draft, "lves", 2)
	rig.Check(t, draft.Close())
	b.AwaitTree(rig.Files{"f": "halves", "later": ""})
}

func TestBindMountOutlivesVenus(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	a := rig.NewSite(t).Node("a")
	a.Write("sub/f", "old")
	bound := rig.Folder{T: t, Dir: t.TempDir()}
	rig.Check(t, unix.Mount(a.Path("sub"), bound.Dir, "", unix.MS_BIND, ""))
	defer func() { rig.Check(t, unix.Unmount(bound.Dir, unix.MNT_DETACH)) }()
	a.KillVenus()
	bound.Append("f", " new")
	a.WantTree(rig.Files{"sub/f": "old new"})
}

func TestClusterLocksOutliveVenus(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"f": "0"}, "locks=Cluster")
	held, neighbour, remote := a.Open("f", os.O_RDWR), a.Open("f", os.O_RDWR), b.Open("f", os.O_RDWR)
	rig.Check(t, errors.Join(flock(held, unix.LOCK_EX), lockRange(held, unix.F_WRLCK, 0, 10)))
	const waiters = 24 // more than the journal keeps memory for
	served := make(chan error, waiters)
	for range waiters {
		file := a.Open("f", os.O_RDONLY)
		go func() { served <- errors.Join(flock(file, unix.LOCK_SH), file.Close()) }()
	}
	for range 2 {
		a.KillVenus()
		wantError(t, "the range from this node", lockRange(neighbour, unix.F_RDLCK, 5, 1), syscall.EAGAIN)
		wantError(t, "the range from another", lockRange(remote, unix.F_RDLCK, 5, 1), syscall.EAGAIN)
	}
	want(t, "waiters that have got the lock", len(served), 0)

	// Only the same holder can give a lease up before it expires.
	overwrite(t, held, "1", 0)
	rig.Check(t, errors.Join(lockRange(held, unix.F_UNLCK, 0, 0), lockRange(remote, unix.F_WRLCK, 0, 0)))
	want(t, "what the holder wrote", contentsOf(t, remote), "1")
	rig.Check(t, flock(held, unix.LOCK_UN))
	for range waiters {
		rig.Check(t, <-served)
	}
}

// With WriteThrough and a silent link each call has taken effect, and waits, when Venus dies.
func TestCallsInFlightTakeEffectOnce(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		files := rig.Files{"mkdir/": "", "create/": "", "unlink/f": "", "link/f": "", "swap/x": "-> x", "swap/y": "-> y", "log": "0"}
		nodes := rig.NewSite(t, "writeMode=WriteThrough").Nodes(2, files, append(flags, "--disconnect-after", "5m")...)
		a, b := nodes[0], nodes[1]
		a.Link.Silence()
		var calls errgroup.Group
		calls.Go(func() error { return unix.Mkdir(a.Path("mkdir/d"), 0o755) })
		calls.Go(func() error { return unix.Unlink(a.Path("unlink/f")) })
		calls.Go(func() error { return unix.Link(a.Path("link/f"), a.Path("link/g")) })
		calls.Go(func() error { return unix.Renameat2(0, a.Path("swap/x"), 0, a.Path("swap/y"), unix.RENAME_EXCHANGE) })
		calls.Go(func() error {
			fd, err := unix.Open(a.Path("create/f"), unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o644)
			return errors.Join(err, unix.Close(fd))
		})
		// Were the log open here, each program that the tests start would close it, and wait for Vice.
		write := exec.Command("dd", "of="+a.Path("log"), "oflag=append,dsync", "conv=notrunc")
		write.Stdin = strings.NewReader("1")
		calls.Go(write.Run)
		a.AwaitStatus(func(s control.Status) bool { return s.PendingRecords == 8 })
		a.KillVenus()
		a.Link.Restore()
		rig.Check(t, calls.Wait())
		b.Sync()
		b.WantTree(rig.Files{"mkdir/d/": "", "create/f": "", "unlink/": "", "link/f": "", "link/g": "", "swap/x": "-> y", "swap/y": "-> x", "log": "01"})
	})
}

func TestBothProcessesDie(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		nodes := rig.NewSite(t).Nodes(2, nil, flags...)
		a, b := nodes[0], nodes[1]
		a.Link.Cut()
		overwrite(t, a.Open("open", os.O_WRONLY|os.O_CREATE), "written", 0)
		unlinked := a.Open("unlinked", os.O_WRONLY|os.O_CREATE)
		overwrite(t, unlinked, rig.Noise(1, 1<<20), 0)
		a.Remove("unlinked")
		a.Crash()
		until(t, "the mount is dead", func() bool { return errors.Is(unix.Statfs(a.Dir, new(unix.Statfs_t)), syscall.ENOTCONN) })
		a.Mount()
		rig.Converge(t, a, b)
		b.WantTree(rig.Files{"open": "written"})
		until(t, "the file without a name is gone", func() bool { return a.CacheUsage() < 1<<20 })
	})
}

func TestMountEndsCleanlyWhileVenusIsDown(t *testing.T) {
	t.Parallel()
	a := rig.NewSite(t).Node("a")
	rig.Check(t, syscall.Kill(a.Status().VenusPid, syscall.SIGKILL))
	a.Process.Stop()
	rig.Check(t, os.Remove(a.Dir)) // which a mount would prevent
}

func TestMountOutlastsTheReaderOfItsLog(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a := rig.NewNode(t, site.Dir, "a", site.Address)
	cmd := rig.Command(a.MountArgs()...)
	log, err := cmd.StderrPipe()
	rig.Check(t, errors.Join(err, log.Close(), cmd.Start()))
	defer func() { rig.Check(t, errors.Join(cmd.Process.Signal(syscall.SIGTERM), cmd.Wait())) }()
	rig.Eventually(t, func() error {
		_, err := control.Locate(a.Dir)
		return err
	})
	a.Write("f", "") // by now the keeper has the mount
	a.KillVenus()
	a.WantTree(rig.Files{"f": ""})
}

func TestMountGivesUpOnAVenusThatCannotStart(t *testing.T) {
	t.Parallel()
	a := rig.NewSite(t).Node("a")
	venus := a.Status().VenusPid
	rig.Check(t, errors.Join(os.WriteFile(filepath.Join(a.Cache, "FORMAT"), []byte("kubecoda cache 999\n"), 0o600), syscall.Kill(venus, syscall.SIGKILL)))
	<-a.Process.Exited()
	want(t, "the cause is named", strings.Contains(a.Process.AwaitLine("Error: "), "format 999"), true)
	wantError(t, "using the mount", unix.Statfs(a.Dir, new(unix.Statfs_t)), syscall.ENOTCONN)
}

// The user gets a FUSE device of its own, in a mount namespace of its own.
func TestMountOfAnOrdinaryUserOutlivesVenus(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	rig.NeedPrograms(t, "fusermount3")
	site, coda := rig.NewSite(t), rig.Command()
	home := filepath.Join(site.Dir, "home")
	rig.Check(t, os.Mkdir(home, 0o755))
	const (
		asRoot = `mount -t tmpfs -o mode=777 home "$0"; cd "$0"; mknod -m 666 fuse c 10 229; mount --bind fuse /dev/fuse
			touch coda; mount --bind "$1" coda; exec setpriv --reuid 65534 --regid 65534 --clear-groups sh -ec "$2" "$3" "$4"`
		asUser = `./coda mount "$0" m --server "$1" --insecure --cache cache --node a >&2 & trap 'kill $!' EXIT
			until mountpoint -q m; do kill -0 $!; sleep 0.05; done
			exec 3>m/f; printf before >&3
			kill -9 $(./coda status m -o json | sed -n 's/.*"venusPid": *\([0-9]*\).*/\1/p')
			printf ' after' >&3; cat m/f; ./coda sync m >&2
			trap - EXIT; kill $!; wait $!; rmdir m`
	)
	cmd := exec.Command("unshare", "--mount", "sh", "-ec", asRoot, home, coda.Path, asUser, rig.VolumeName, site.Address)
	cmd.Env = coda.Env
	output, err := rig.Run(cmd)
	rig.Check(t, err)
	want(t, "the file", output, "before after")
}
