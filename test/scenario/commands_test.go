package scenario

import (
	"archive/tar"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/kubecoda/kubecoda/cli/doctor"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/test/loopback"
	"github.com/kubecoda/kubecoda/test/rig"
)

func untar(t *testing.T, archive string) rig.Files {
	t.Helper()
	files := rig.Files{}
	for r := tar.NewReader(strings.NewReader(archive)); ; {
		header, err := r.Next()
		if errors.Is(err, io.EOF) {
			return files
		}
		rig.Check(t, err)
		contents, err := io.ReadAll(r)
		rig.Check(t, err)
		files[header.Name] = string(contents) + header.Linkname
	}
}

func TestBadInputGetsOneClearLine(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a := site.Node("a")
	nobody := loopback.Free(t)
	dirs := rig.Folder{T: t, Dir: t.TempDir()}
	dirs.WriteAll(rig.Files{"newer/FORMAT": "kubecoda cache 99\n", "home/letter.txt": "dear"})
	mount := func(volume, server, cache string, more ...string) []string {
		return append([]string{"mount", volume, dirs.Path("mnt"), "--server", server, "--cache", cache, "--insecure"}, more...)
	}
	cache := dirs.Path("cache")
	for words, args := range map[string][]string{
		`volume "tset" is not on ` + site.Address + "; it has: test": mount("tset", site.Address, cache),
		nobody + "|refused":                mount("test", nobody, cache),
		`"vice:port" is not|HOST:PORT`:     mount("test", "vice:port", cache),
		"cache directory|another process":  mount("test", site.Address, a.Cache),
		"format 99|newer coda":             mount("test", site.Address, dirs.Path("newer")),
		"letter.txt|empty directory":       mount("test", site.Address, dirs.Path("home")),
		`"lots" is not a size`:             mount("test", site.Address, cache, "--cache-size", "lots"),
		"cooling cannot be -1":             mount("test", site.Address, cache, "--hoard-cooling", "-1"),
		"-1s":                              mount("test", site.Address, cache, "--hoard-interval", "-1s"),
		"too small":                        mount("test", site.Address, cache, "--cache-size", "10"),
		`"a/b" cannot name a node`:         mount("test", site.Address, cache, "--node", "a/b"),
		"must not be inside each other":    mount("test", site.Address, dirs.Path("mnt/cache")),
		"--tls-dir|--insecure":             {"mount", "test", dirs.Path("mnt"), "--server", site.Address, "--cache", cache},
		"is mounted at|already":            {"mount", "test", a.Dir, "--server", site.Address, "--cache", cache, "--insecure"},
		"takes VOLUME and DIR":             {"mount", "test", "--server", site.Address, "--cache", cache},
		"data directory|another process":   {"vice", "--data", filepath.Join(site.Dir, "vice"), "--listen", "127.0.0.1:0", "--insecure"},
		"not in a mounted Coda volume":     {"status", dirs.Dir},
		`\x1b[2J|no such file`:             {"sync", dirs.Path("\x1b[2J")},
		`no conflict has the ID or path`:   {"conflicts", "show", a.Dir, "f"},
		`local or server, not "mine"`:      {"conflicts", "resolve", a.Dir, "f", "--keep", "mine"},
		`unknown command "lsit"|conflicts`: {"conflicts", "lsit"},
	} {
		rig.WantRefusal(t, rig.Command(args...), strings.Split(words, "|")...)
	}
	rig.Folder{T: t, Dir: dirs.Path("home")}.WantTree(rig.Files{"letter.txt": "dear"})
}

func TestMissingFUSEDeviceIsNamed(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	site := rig.NewSite(t)
	coda := rig.Command(rig.NewNode(t, site.Dir, "a", site.Address).MountArgs()...)
	cmd := exec.Command("sh", append([]string{"-ec", `mount -t tmpfs none /dev; exec "$0" "$@"`}, coda.Args...)...)
	cmd.Env, cmd.SysProcAttr = coda.Env, &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	rig.WantRefusal(t, cmd, "/dev/fuse is missing")
}

func TestMountEndsCleanly(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	a := rig.NewSite(t).Node("a")
	a.Write("f", "bytes")
	a.Open("f", os.O_RDONLY) // a busy mount goes too
	a.Process.Stop()
	a.WantTree(rig.Files{})
	a.Mount()
	rig.Eventually(t, func() error { return syscall.Unmount(a.Dir, 0) })
	<-a.Process.Exited()
	a.Mount()
	a.WantTree(rig.Files{"f": "bytes"})
}

func TestStatusAndSync(t *testing.T) {
	t.Parallel()
	a, _ := rig.TwoNodes(t, nil)
	wantIn(t, rig.Coda(t, "status", a.Dir), "test, on node a", "Connected", a.Link.Address, "0 records")
	rig.Coda(t, "disconnect", a.Dir)
	a.Write("d/f", "12345")
	a.AwaitStatus(func(s control.Status) bool { return s.PendingRecords == 3 && s.PendingBytes == 5 && s.CacheBytes > 0 })
	wantIn(t, rig.Coda(t, "status", a.Path("d"), "-o", "json"), `"state": "Disconnected"`, `"pendingRecords": 3`, `"pendingBytes": 5`, `"conflicts": 0`, `"cacheBytes"`, `"venusPid"`)
	rig.WantRefusal(t, rig.Command("sync", a.Dir, "--timeout", "100ms"), "3 records", "coda reconnect")
	rig.Coda(t, "reconnect", a.Dir)
	rig.Coda(t, "sync", a.Dir)
	status := a.Status()
	want(t, "the status after sync", fmt.Sprintf("%s %d %d", status.State, status.PendingRecords, status.PendingBytes), "Connected 0 0")
}

func TestDeletedVolumeKeepsWhatIsUnsent(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	nodes := site.Nodes(2, rig.Files{"old": "x"})
	a, b := nodes[0], nodes[1]
	a.Disconnect()
	a.Write("unsent", "the only copy")
	site.Volume("delete", rig.VolumeName)
	site.Volume("create", rig.VolumeName)
	a.Restart()
	a.AwaitStatus(func(s control.Status) bool {
		return s.State == control.Disconnected && strings.Contains(s.Reason, "deleted")
	})
	want(t, "the export", fmt.Sprint(untar(t, rig.Coda(t, "log", a.Dir, "--export", "-"))), fmt.Sprint(rig.Files{"unsent": "the only copy"}))
	// A node with nothing to lose moves on to the new volume.
	rig.Eventually(t, func() error {
		b.Restart()
		return b.HasTree(rig.Files{})
	})
}

func TestLogListsAndExportsWithNoServer(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a := site.Nodes(1, rig.Files{"old": "x", "moved": "m", "same": "s"})[0]
	site.Vice.Stop()
	a.WriteAll(rig.Files{"d/f": "bytes", "s": "-> d/f", "\xff\n": "odd"})
	a.Shell("rm old; mv moved d/here; chmod 600 d/f; ln d/f twin")
	archive := filepath.Join(t.TempDir(), "unsent.tar")
	rig.Coda(t, "log", a.Dir, "--export", archive)
	rig.WantRefusal(t, rig.Command("log", a.Dir, "--export", archive), "exists")
	out := rig.Folder{T: t, Dir: t.TempDir()}
	out.Shell(`tar -xf "$1"`, archive)
	out.WantTree(rig.Files{"d/f": "bytes", "twin": "bytes", "s": "-> d/f", "\xff\n": "odd", "d/here": "m"})
	want(t, "the mode", out.Stat("d/f").Mode(), 0o600)

	wantIn(t, rig.Coda(t, "log", a.Dir), "create d directory", "store d/f 5 B", "remove old file", "rename moved to d/here", "set d/f mode", "link twin", `create "\xff\n"`)
	want(t, "the records", int64(len(a.Log())), a.Status().PendingRecords)
}

func TestConflictsAreHandledFromAnyNode(t *testing.T) {
	t.Parallel()
	names := []string{"local", "server", "given", "by-hand", "f.first"}
	files := rig.Files{"removed": "x", "revived": "x", "renamed": "x"}
	for _, name := range names {
		files[name] = "same\nold\n"
	}
	nodes := rig.NewSite(t, resolvers).Nodes(3, files)
	a, b, c := nodes[0], nodes[1], nodes[2]
	a.Disconnect()
	for _, name := range names {
		a.Write(name, "same\nA\x1b\n")
		b.Write(name, "same\nB\n")
	}
	a.Shell("rm removed; echo A >revived; mv renamed to-a")
	b.Shell("echo B >removed; rm revived; mv renamed to-b")
	rig.Converge(t, b, a, c)
	want(t, "open conflicts", c.Status().Conflicts, 7)
	conflicts := func(args ...string) string {
		return rig.Coda(t, append([]string{"conflicts", args[0], c.Dir}, args[1:]...)...)
	}
	wantIn(t, conflicts("list"), "a and b both wrote it; a's is kept as local.conflict-a-1", "PreferServer chose b's version", "a removed it while b changed")
	wantIn(t, conflicts("show", "local"), "--- server/local\t(b)", "+++ local/local\t(a)", " same\n-B\n+A\\x1b\n")

	given := rig.Folder{T: t, Dir: t.TempDir()}
	given.Write("merged", "both")
	conflicts("resolve", "local", "--keep", "local")
	conflicts("resolve", c.Path("server.conflict-a-1"), "--keep", "server")
	conflicts("resolve", "given", "--with", given.Path("merged"))
	conflicts("resolve", "removed", "--keep", "local")
	conflicts("resolve", "revived", "--keep", "server")
	conflicts("resolve", "to-b", "--keep", "local")
	c.Remove("by-hand.conflict-a-1")
	rig.Converge(t, c, a)
	a.WantTree(rig.Files{"local": "same\nA\x1b\n", "server": "same\nB\n", "given": "both", "by-hand": "same\nB\n", "f.first": "same\nB\n", "to-a": "x"})
	want(t, "open conflicts", a.Status().Conflicts, 0)

	// A version that lost is still to be had.
	settled := a.Conflicts()
	want(t, "what is still listed", fmt.Sprint(len(settled), settled[0].State, settled[0].Expires.Sub(settled[0].Time)), fmt.Sprint(1, protocol.Settled, protocol.ConflictRetention))
	id := settled[0].ID
	exported := untar(t, conflicts("export", id))
	want(t, "the exported versions", exported[id+"/local/f.first"]+exported[id+"/server/f.first"], "same\nA\x1b\nsame\nB\n")
	wantIn(t, exported[id+"/conflict.json"], `"path": "f.first"`)
	wantIn(t, fmt.Sprint(untar(t, conflicts("export"))), "/local/by-hand:same\nA", "/server/removed:B", "/local/revived:A")
	conflicts("resolve", id, "--keep", "local")
	want(t, "the version that had lost", c.Read("f.first"), "same\nA\x1b\n")
}

func TestResolvingDoesNotWaitForAFullVolume(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, nil, "capacity=1Mi")
	a.Disconnect()
	a.Write("f", "A")
	b.Write("f", "B")
	rig.Converge(t, b, a)
	a.Disconnect()
	a.Write("large", rig.Noise(1, 2<<20))
	a.Reconnect()
	a.AwaitStatus(func(s control.Status) bool { return s.HeldFiles == 1 })
	resolve := []string{"conflicts", "resolve", a.Dir, "f", "--keep", "local"}
	rig.WantRefusal(t, rig.Command(resolve...), "the volume is full", "another node")
	a.Remove("large")
	a.Sync()
	rig.Coda(t, resolve...)
	a.WantTree(rig.Files{"f": "A"})
}

func TestDemo(t *testing.T) {
	t.Parallel()
	rig.NeedFUSE(t)
	wantIn(t, rig.Coda(t, "demo"), "ship is Disconnected", `"loaded\ninvoiced\nat sea\n"`, "prices.txt.conflict-ship-1")

	kept := rig.Start(t, "demo", "demo", "--keep")
	dir := strings.Fields(kept.AwaitLine("  cd "))[1]
	rig.Folder{T: t, Dir: filepath.Join(dir, "ship")}.Write("note", "aboard")
	until(t, "the shore has the note", func() bool { data, _ := os.ReadFile(filepath.Join(dir, "shore/note")); return string(data) == "aboard" })
	kept.Stop()
	_, err := os.Stat(dir)
	wantError(t, "the demo's directory", err, syscall.ENOENT)
}

func TestDoctorSaysWhatToDo(t *testing.T) {
	t.Parallel()
	rig.NeedFUSE(t)
	site := rig.NewSite(t)
	examine := func(want doctor.Result) (found doctor.Finding, err error) {
		out, err := rig.Run(rig.Command("doctor", "--server", site.Address, "--insecure", "--cache", t.TempDir(), "-o", "json"))
		var findings []doctor.Finding
		rig.Check(t, json.Unmarshal([]byte(out), &findings))
		if found = findings[len(findings)-1]; found.Check != "server" || found.Result != want {
			t.Fatalf("the findings are %+v, want %s for the server", findings, want)
		}
		return found, err
	}
	_, err := examine(doctor.OK)
	rig.Check(t, err)
	site.Vice.Stop()
	if found, err := examine(doctor.Failed); err == nil || found.Advice == "" {
		t.Errorf("without a server it advises %q, and ends with %v", found.Advice, err)
	}
}
