package scenario

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/test/rig"
)

// offlineThenElsewhere has a node make things offline, and checks them there
// and then on a node that has only heard of them.
func offlineThenElsewhere(t *testing.T, prepare, verify func(t *testing.T, n *rig.Node)) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		nodes := rig.NewSite(t).Nodes(2, nil, flags...)
		nodes[0].Disconnect()
		prepare(t, nodes[0])
		verify(t, nodes[0])
		rig.Converge(t, nodes...)
		verify(t, nodes[1])
	})
}

func TestKindsOfObjectAndNames(t *testing.T) {
	files := rig.Files{"d/e/f": "x", "empty": "", "void/": "", "s": "-> d/e/../\xff", "\xff\xfe\n \x1b[0m": "bytes", strings.Repeat("n", 255): "long"}
	offlineThenElsewhere(t, func(t *testing.T, n *rig.Node) {
		n.WriteAll(files)
		rig.Check(t, unix.Mkfifo(n.Path("d/fifo"), 0o600))
		wantError(t, "too long a name", os.Mkdir(n.Path(strings.Repeat("n", 256)), 0o755), syscall.ENAMETOOLONG)
		wantError(t, "removing a full directory", syscall.Rmdir(n.Path("d")), syscall.ENOTEMPTY)
	}, func(t *testing.T, n *rig.Node) {
		want(t, "the FIFO", n.Stat("d/fifo").Mode(), os.ModeNamedPipe|0o600)
		got := n.Tree()
		delete(got, "d/fifo")
		want(t, "the tree", fmt.Sprint(got), fmt.Sprint(files))
		want(t, "a directory's links", statOf(n, "d").Nlink, 3)
	})
}

func TestHardLinksAndRenames(t *testing.T) {
	offlineThenElsewhere(t, func(t *testing.T, n *rig.Node) {
		n.WriteAll(rig.Files{"d/f": "one", "e/": "", "over": "old", "new": "new", "x": "x", "y/f": "y", "full/f": "f", "void/": ""})
		rig.Check(t, errors.Join(os.Link(n.Path("d/f"), n.Path("e/g")), os.Link(n.Path("d/f"), n.Path("h"))))
		n.Append("e/g", " two")
		n.Remove("h")
		n.Rename("new", "over")
		rig.Check(t, syscall.Rename(n.Path("full"), n.Path("void")))
		wantError(t, "renaming over a full directory", syscall.Rename(n.Path("e"), n.Path("d")), syscall.ENOTEMPTY)
		wantError(t, "RENAME_NOREPLACE", unix.Renameat2(0, n.Path("x"), 0, n.Path("over"), unix.RENAME_NOREPLACE), syscall.EEXIST)
		rig.Check(t, unix.Renameat2(0, n.Path("x"), 0, n.Path("y"), unix.RENAME_EXCHANGE))
	}, func(t *testing.T, n *rig.Node) {
		n.WantTree(rig.Files{"d/f": "one two", "e/g": "one two", "over": "new", "x/f": "y", "y": "x", "void/f": "f"})
		want(t, "the links", statOf(n, "d/f").Nlink, 2)
		want(t, "one inode", inodeOf(n, "d/f"), inodeOf(n, "e/g"))
	})
}

func TestAttributes(t *testing.T) {
	atime, mtime := time.Unix(1_000_000_000, 123_456_789), time.Unix(-86400, 987_654_321)
	offlineThenElsewhere(t, func(t *testing.T, n *rig.Node) {
		// As tar does it: the time is set before the file is closed.
		file := n.Open("f", os.O_WRONLY|os.O_CREATE)
		_, err := file.WriteString("bytes")
		path := n.Path("f")
		rig.Check(t, errors.Join(err, file.Chmod(0o640|os.ModeSticky), os.Chtimes(path, atime, mtime), file.Close(),
			unix.Setxattr(path, "user.kept", []byte("\x00\xff"), 0), unix.Setxattr(path, "user.empty", nil, 0),
			unix.Setxattr(path, "user.gone", []byte("x"), 0), unix.Removexattr(path, "user.gone")))
		wantError(t, "XATTR_CREATE", unix.Setxattr(path, "user.kept", nil, unix.XATTR_CREATE), syscall.EEXIST)
		wantError(t, "XATTR_REPLACE", unix.Setxattr(path, "user.gone", nil, unix.XATTR_REPLACE), syscall.ENODATA)
		wantError(t, "too much in attributes", unix.Setxattr(path, "user.big", make([]byte, 64<<10), 0), syscall.ENOSPC)
	}, func(t *testing.T, n *rig.Node) {
		want(t, "the mode", n.Stat("f").Mode(), 0o640|os.ModeSticky)
		want(t, "the mtime", n.Stat("f").ModTime().UnixNano(), mtime.UnixNano())
		want(t, "the atime", statOf(n, "f").Atim.Nano(), atime.UnixNano())
		want(t, "an attribute", xattrOf(n, "f", "user.kept"), "\x00\xff")
		list := make([]byte, 100)
		length, err := unix.Listxattr(n.Path("f"), list)
		rig.Check(t, err)
		want(t, "the attributes", string(list[:length]), "user.empty\x00user.kept\x00")
	})
}

func TestOwnersAndModesAreEnforced(t *testing.T) {
	rig.NeedRoot(t)
	as := func(uid uint32, n *rig.Node, script string) error {
		cmd := exec.Command("sh", "-ec", `cd "$0"; `+script, n.Dir)
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: uid}}
		_, err := rig.Run(cmd)
		return err
	}
	offlineThenElsewhere(t, func(t *testing.T, n *rig.Node) {
		n.Shell("mkdir shared; chgrp 77 shared; chmod 2777 shared; echo x >suid; chmod 6777 suid; echo x >given; chown 5:6 given")
		rig.Check(t, as(1000, n, "umask 077; echo secret >mine; mkdir shared/d; echo more >>suid"))
	}, func(t *testing.T, n *rig.Node) {
		want(t, "owners and modes", n.Shell("stat -c '%n %u:%g %a' mine given shared/d suid"), "mine 1000:1000 600\ngiven 5:6 644\nshared/d 1000:77 2700\nsuid 0:0 777\n")
		rig.Check(t, as(1000, n, "cat mine"))
		if err := as(1001, n, "cat mine"); err == nil || !strings.Contains(err.Error(), "Permission denied") {
			t.Errorf("another user reads a private file: %v", err)
		}
	})
}

// dropCapabilities leaves the calling goroutine without any. Its thread must get them back
// and live on: other tests' processes end with the thread that happened to start them.
func dropCapabilities(t *testing.T) (restore func()) {
	t.Helper()
	runtime.LockOSThread()
	header, had := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
	rig.Check(t, unix.Capget(&header, &had[0]))
	none := had
	none[0].Effective, none[1].Effective = 0, 0
	rig.Check(t, unix.Capset(&header, &none[0]))
	return func() {
		rig.Check(t, unix.Capset(&header, &had[0]))
		runtime.UnlockOSThread()
	}
}

func TestAppendClearsSetIDBitsBeforeItReturns(t *testing.T) {
	rig.NeedRoot(t)
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		n := rig.NewSite(t).Nodes(1, rig.Files{"f": ""}, flags...)[0]
		file := n.Open("f", os.O_WRONLY|os.O_APPEND)
		defer dropCapabilities(t)()
		for range 200 {
			var stat unix.Statx_t
			changed := unix.Fchmod(int(file.Fd()), 0o6777)
			_, written := file.WriteString("x")
			rig.Check(t, errors.Join(changed, written, unix.Statx(unix.AT_FDCWD, n.Path("f"), 0, unix.STATX_MODE, &stat)))
			if mode := stat.Mode &^ unix.S_IFMT; mode != 0o777 {
				t.Fatalf("the mode is %o", mode)
			}
		}
	})
}

func TestFileThatComesAndGoesOutdatesItsDirectorysTime(t *testing.T) {
	offlineThenElsewhere(t, func(_ *testing.T, n *rig.Node) {
		n.Shell("mkdir d; touch -d 1986-06-01 d; touch d/f; rm d/f")
	}, func(t *testing.T, n *rig.Node) {
		want(t, "it is still of 1986", n.Stat("d").ModTime().Year() == 1986, false)
	})
}

// The file is still being written, so later changes overtake its creation.
func TestDirectoryKeepsTheTimeThatWasSetLast(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"d/": ""})
	a.Disconnect()
	file := a.Open("d/f", os.O_WRONLY|os.O_CREATE)
	_, err := file.WriteString("half")
	rig.Check(t, err)
	a.Shell("touch -d 1986-06-01 d; mkdir later")
	a.Reconnect()
	until(t, "a later change has arrived", func() bool { return len(b.Tree()) > 1 })
	rig.Check(t, file.Close())
	rig.Converge(t, a, b)
	want(t, "its year", b.Stat("d").ModTime().Year(), 1986)
}

func TestCopyFromAnAppendersDescriptorSeesOtherWrites(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		n := rig.NewSite(t).Nodes(1, rig.Files{"f": "old", "copy": ""}, flags...)[0]
		from, other, to := n.Open("f", os.O_RDWR|os.O_APPEND), n.Open("f", os.O_WRONLY), n.Open("copy", os.O_WRONLY)
		for _, text := range []string{"one", "two"} {
			_, written := other.WriteAt([]byte(text), 0)
			_, copied := unix.CopyFileRange(int(from.Fd()), new(int64), int(to.Fd()), new(int64), len(text), 0)
			rig.Check(t, errors.Join(written, copied))
			want(t, "the copy", n.Read("copy"), text)
		}
	})
}

func TestTruncateAndHoles(t *testing.T) {
	offlineThenElsewhere(t, func(t *testing.T, n *rig.Node) {
		n.WriteAll(rig.Files{"shorter": "0123456789", "longer": "ab", "emptied": "x"})
		sparse := n.Open("sparse", os.O_RDWR|os.O_CREATE)
		_, err := sparse.WriteAt([]byte("end"), 16<<20)
		rig.Check(t, errors.Join(err, sparse.Close(),
			os.Truncate(n.Path("shorter"), 4), n.Open("longer", os.O_WRONLY).Truncate(4), os.Truncate(n.Path("emptied"), 0)))
	}, func(t *testing.T, n *rig.Node) {
		n.WantTree(rig.Files{"shorter": "0123", "longer": "ab\x00\x00", "emptied": "", "sparse": strings.Repeat("\x00", 16<<20) + "end"})
		want(t, "the hole takes no room", n.CacheUsage() < 1<<20, true)
	})
}

func TestMappingsAndPrograms(t *testing.T) {
	offlineThenElsewhere(t, func(t *testing.T, n *rig.Node) {
		n.Shell(`cp "$(command -v env)" env`)
		file := n.Open("mapped", os.O_RDWR|os.O_CREATE)
		rig.Check(t, file.Truncate(5))
		memory, err := unix.Mmap(int(file.Fd()), 0, 5, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		rig.Check(t, err)
		copy(memory, "bytes")
		want(t, "a read beside the mapping", n.Read("mapped"), "bytes")
		rig.Check(t, errors.Join(unix.Munmap(memory), file.Close()))
	}, func(t *testing.T, n *rig.Node) {
		want(t, "the program's output", n.Shell("./env echo ran"), "ran\n")
		memory, err := unix.Mmap(int(n.Open("mapped", os.O_RDONLY).Fd()), 0, 5, unix.PROT_READ, unix.MAP_SHARED)
		rig.Check(t, err)
		want(t, "the mapping", string(memory), "bytes")
		rig.Check(t, unix.Munmap(memory))
	})
}

func TestOpenFileOutlivesItsName(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		nodes := rig.NewSite(t).Nodes(2, rig.Files{"mine": "old", "theirs": "old"}, flags...)
		a, b := nodes[0], nodes[1]
		mine, theirs := a.Open("mine", os.O_RDWR), a.Open("theirs", os.O_RDONLY)
		a.Remove("mine")
		b.Remove("theirs")
		_, err := mine.WriteAt([]byte("written"), 0)
		rig.Check(t, errors.Join(err, mine.Sync(), mine.Truncate(5), mine.Chmod(0o600)))
		rig.Converge(t, b, a)
		b.WantTree(rig.Files{})
		for file, contents := range map[*os.File]string{mine: "writt", theirs: "old"} {
			data, err := io.ReadAll(file)
			info, statErr := file.Stat()
			rig.Check(t, errors.Join(err, statErr, file.Close()))
			want(t, "the contents", string(data), contents)
			want(t, "size and links", fmt.Sprint(info.Size(), info.Sys().(*syscall.Stat_t).Nlink), fmt.Sprint(len(contents), 0))
		}
		until(t, "the space is free", func() bool { return a.CacheUsage() == 0 && a.Status().CacheBytes == 0 })
	})
}

func TestReaderKeepsItsVersion(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		old, fresh := rig.Noise(1, 1<<20), rig.Noise(2, 300<<10)
		nodes := rig.NewSite(t).Nodes(2, rig.Files{"f": old}, flags...)
		a, b := nodes[0], nodes[1]
		reader := a.Open("f", os.O_RDONLY)
		b.Write("f", fresh)
		b.Sync()
		a.Sync()
		want(t, "a new open gets the new version", a.Read("f") == fresh, true)
		data, err := io.ReadAll(reader)
		rig.Check(t, err)
		want(t, "the old one keeps the old version", string(data) == old, true)
	})
}

func TestReadersSeeOnlyWholeVersions(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		version := func(i int) string { return strings.Repeat(string(rune('a'+i%26)), 100_000+i%26) }
		nodes := rig.NewSite(t).Nodes(2, rig.Files{"saved": version(0), "rewritten": version(0)}, flags...)
		a, b := nodes[0], nodes[1]
		var (
			readers sync.WaitGroup
			enough  atomic.Int32
		)
		for _, path := range []string{b.Path("saved"), b.Path("rewritten"), a.Path("saved")} {
			readers.Go(func() {
				defer enough.Add(1)
				for seen, deadline := map[byte]bool{}, time.Now().Add(rig.Patience); len(seen) < 8; {
					data, err := os.ReadFile(path)
					if err != nil || len(data) == 0 || string(data) != version(int(data[0]-'a')) || time.Now().After(deadline) {
						t.Errorf("%s: after %d versions got %d bytes %.5q, %v", path, len(seen), len(data), data, err)
						return
					}
					seen[data[0]] = true
				}
			})
		}
		defer readers.Wait()
		for i := 1; enough.Load() < 3; i++ {
			a.Save("saved", version(i))
			a.Write("rewritten", version(i))
		}
	})
}

func TestAppendsFromManyProcesses(t *testing.T) {
	offlineThenElsewhere(t, func(_ *testing.T, n *rig.Node) {
		n.Shell(`for p in 1 2 3 4; do (for i in $(seq 50); do echo $p-$i >>log; done) & done; wait`)
	}, func(t *testing.T, n *rig.Node) {
		want(t, "distinct lines", n.Shell("sort -u log | grep -cE '^[1-4]-[0-9]+$'"), "200\n")
	})
}

func TestListingResumesWhileEntriesGo(t *testing.T) {
	t.Parallel()
	a := rig.NewSite(t).Node("a")
	a.Shell("mkdir d; cd d; seq 1000 | xargs touch")
	dir, removed := a.Open("d", os.O_RDONLY), 0
	for names, err := dir.Readdirnames(10); err == nil; names, err = dir.Readdirnames(10) {
		for _, name := range names {
			a.Remove("d/" + name)
			removed++
		}
	}
	want(t, "entries met", removed, 1000)
}

func TestStatfs(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t, "capacity=100Mi")
	a := site.Node("a", "--cache-size", "10Mi")
	a.Write("f", rig.Noise(1, 1<<20))
	a.Sync()
	var stat unix.Statfs_t
	rig.Check(t, unix.Statfs(a.Dir, &stat))
	mebibytes := func(blocks uint64) uint64 { return blocks * uint64(stat.Bsize) >> 20 }
	want(t, "size, free and available", fmt.Sprint(mebibytes(stat.Blocks), mebibytes(stat.Bfree), mebibytes(stat.Bavail)), "100 99 10")
}

// With Venus stopped, only the kernel can answer.
func TestKernelServesWithoutVenus(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	a, _ := rig.TwoNodes(t, rig.Files{"d/f": "bytes", "large": rig.Noise(1, 4<<20), "d/g": "", "s": "-> d/g"})
	if !a.Status().Passthrough {
		rig.Need(t, "FUSE passthrough", errors.New("the kernel or the temporary directory does not allow it"))
	}
	small, large, offset := a.Open("d/f", os.O_RDWR), a.Open("large", os.O_RDONLY), int64(0)
	use := func() error {
		_, smallErr := small.ReadAt(make([]byte, 5), 0)
		offset += 1 << 20 // where nothing has read it yet
		_, largeErr := large.ReadAt(make([]byte, 5), offset)
		_, statErr := os.Stat(a.Path("s"))
		if _, err := os.Stat(a.Path("d/absent")); !errors.Is(err, syscall.ENOENT) {
			return fmt.Errorf("an absent name: %w", err)
		}
		return errors.Join(smallErr, largeErr, statErr)
	}
	rig.Check(t, errors.Join(use(), use()))
	venus := a.Status().VenusPid
	rig.Check(t, syscall.Kill(venus, syscall.SIGSTOP))
	defer func() { rig.Check(t, syscall.Kill(venus, syscall.SIGCONT)) }()
	done := make(chan error, 1)
	go func() { done <- use() }()
	select {
	case err := <-done:
		rig.Check(t, err)
	case <-time.After(rig.Patience):
		t.Error("the kernel has asked Venus")
	}
}

func TestSignalEndsAWaitForTheNetwork(t *testing.T) {
	t.Parallel()
	a, _ := coldNode(t, rig.NewSite(t), rig.Files{"f": "bytes"}, "--disconnect-after", "10m")
	a.Link.Silence()
	output := a.Shell("timeout 0.3 cat f 2>&1 || echo $?")
	want(t, "how cat ended", output, "124\n")
	want(t, "the link had not yet been given up", a.Status().State, "Connected")
}
