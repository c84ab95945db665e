package rig

import (
	"cmp"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

// Rsync is an rsync daemon behind a Link of its own, to compare with. Its folder is what it serves.
type Rsync struct {
	Folder
	Link *Link
}

// NewRsync starts a daemon with an empty folder.
func NewRsync(t testing.TB) *Rsync {
	t.Helper()
	_, err := exec.LookPath("rsync")
	Need(t, "rsync", err)
	r, config := &Rsync{Folder: Folder{T: t, Dir: t.TempDir()}}, filepath.Join(t.TempDir(), "rsyncd.conf")
	text := fmt.Sprintf("use chroot = no\nreverse lookup = no\nlog file = /dev/null\n[files]\npath = %s\nread only = no\n", r.Dir)
	if os.Geteuid() == 0 {
		text += "uid = 0\ngid = 0\n"
	}
	Check(t, os.WriteFile(config, []byte(text), 0o600))
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	Check(t, err)
	var running sync.WaitGroup
	running.Go(func() {
		for {
			conn, err := listener.AcceptTCP()
			if err != nil {
				return
			}
			running.Go(func() { serveRsync(conn, config) })
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		running.Wait()
	})
	r.Link = NewLink(t, listener.Addr().String())
	return r
}

// serveRsync runs the daemon as inetd would. Its client reports any failure.
func serveRsync(conn *net.TCPConn, config string) {
	socket, err := conn.File()
	if _ = conn.Close(); err != nil {
		return
	}
	defer socket.Close()
	daemon := exec.Command("rsync", "--daemon", "--config", config)
	daemon.Stdin, daemon.Stdout = socket, socket
	_ = daemon.Run()
}

// Push runs `rsync -az` from dir to the daemon.
func (r *Rsync) Push(dir string) { r.run(dir+"/", "rsync://"+r.Link.Address+"/files/") }

// Pull runs `rsync -az` from the daemon to dir.
func (r *Rsync) Pull(dir string) { r.run("rsync://"+r.Link.Address+"/files/", dir+"/") }

func (r *Rsync) run(from, to string) {
	r.T.Helper()
	_, err := Run(exec.Command("rsync", "-az", from, to))
	Check(r.T, err)
}

// Sources returns the first count source files of Go's standard library.
func Sources(t testing.TB, count int) Files {
	t.Helper()
	goroot, err := Run(exec.Command("go", "env", "GOROOT"))
	Need(t, "Go's source", err)
	root, files := os.DirFS(filepath.Join(strings.TrimSpace(goroot), "src")), Files{}
	Check(t, fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil || len(files) == count:
			return cmp.Or(err, fs.SkipAll)
		case entry.IsDir() && (name == "cmd" || entry.Name() == "testdata"):
			return fs.SkipDir
		case entry.Type().IsRegular() && (strings.HasSuffix(name, ".go") || strings.HasSuffix(name, ".s")):
			contents, err := fs.ReadFile(root, name)
			files[name] = string(contents)
			return err
		}
		return nil
	}))
	if len(files) < count {
		t.Fatalf("Go has only %d source files", len(files))
	}
	return files
}
