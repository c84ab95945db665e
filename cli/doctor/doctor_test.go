package doctor

import (
	"errors"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/vice"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// want also checks that whatever is not OK says what to do.
func want(t *testing.T, got Finding, result Result, words string) {
	t.Helper()
	if got.Result != result || !strings.Contains(got.Detail+" "+got.Advice, words) || (got.Advice == "") != (result == OK) {
		t.Errorf("got %+v, want %s with %q", got, result, words)
	}
}

func TestKernelAndFUSE(t *testing.T) {
	want(t, checkKernel("6.10.3-arch1", true), OK, "6.10.3")
	want(t, checkKernel("7.0", true), OK, "passthrough")
	want(t, checkKernel("6.9.0", false), Warning, "Mount as root")
	want(t, checkKernel("6.8.0-45-generic", true), Warning, "6.9 or later")
	want(t, checkKernel("5.15.0", true), Warning, "no FUSE passthrough")
	want(t, checkKernel("4.19.0", true), Warning, "do not survive")
	want(t, checkFUSE(filepath.Join(t.TempDir(), "fuse"), true), Failed, "modprobe fuse")
	t.Setenv("PATH", t.TempDir())
	want(t, checkFUSE(os.DevNull, false), Failed, "Install the package fuse3")
}

func TestDisk(t *testing.T) {
	const size = 10 << 30
	sound := unix.Statfs_t{Type: unix.EXT4_SUPER_MAGIC, Bsize: 4096, Bavail: 1 << 20, Files: 1000, Ffree: 500}
	want(t, judgeDisk("/c", sound, size, 7<<30), OK, "4.0 GiB free")
	want(t, judgeDisk("/c", sound, size, 5<<30), Warning, "lower --cache-size")
	full, noInodes, memory, remote := sound, sound, sound, sound
	full.Bavail, noInodes.Ffree, memory.Type, remote.Type = 10, 3, unix.TMPFS_MAGIC, unix.NFS_SUPER_MAGIC
	want(t, judgeDisk("/c", full, size, 0), Failed, "do not delete the cache")
	want(t, judgeDisk("/c", noInodes, size, 0), Failed, "3 free inodes")
	want(t, judgeDisk("/c", memory, size, 0), Warning, "a reboot loses")
	want(t, judgeDisk("/c", remote, size, 0), Failed, "network")

	dir := t.TempDir()
	if got := checkDisk(filepath.Join(dir, "new", "cache"), 1); got.Result == Failed {
		t.Errorf("a cache that does not exist yet gives %+v", got)
	}
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("the check has left %v (%v)", left, err)
	}
	must(t, os.WriteFile(filepath.Join(dir, "file"), nil, 0o600))
	want(t, checkDisk(filepath.Join(dir, "file"), 1), Failed, "not a directory")
}

func newAuthority(t *testing.T) *pki.Authority {
	ca, err := pki.NewAuthority(pki.AuthorityLifetime)
	must(t, err)
	return ca
}

func issue(t *testing.T, ca *pki.Authority, role pki.Role) rpc.Security {
	dir := t.TempDir()
	files, err := ca.Issue(pki.Identity{Role: role, Name: "ship"}, 90*24*time.Hour)
	must(t, errors.Join(err, files.Write(dir)))
	return rpc.Security{TLSDir: dir}
}

func TestCertificate(t *testing.T) {
	node, now := issue(t, newAuthority(t), pki.Node), time.Now()
	want(t, checkCertificate(node, now), OK, "ship is valid until")
	want(t, checkCertificate(node, now.AddDate(0, 0, 80)), Warning, "expires soon")
	want(t, checkCertificate(node, now.AddDate(0, 0, 91)), Failed, "expired at")
	want(t, checkCertificate(rpc.Security{TLSDir: t.TempDir()}, now), Failed, "tls.crt")
	want(t, checkCertificate(rpc.Security{Insecure: true}, now), Warning, "anybody")
	must(t, os.WriteFile(filepath.Join(node.TLSDir, pki.CAName), newAuthority(t).Files().CA, 0o600))
	want(t, checkCertificate(node, now), Failed, "ca.crt is that of the CA")
}

func TestServers(t *testing.T) {
	ca := newAuthority(t)
	start := func(cfg vice.Config) string {
		cfg.DataDir, cfg.Listen, cfg.TLSDir, cfg.Logger = t.TempDir(), "127.0.0.1:0", issue(t, ca, pki.Member).TLSDir, slog.New(slog.DiscardHandler)
		server, err := vice.Start(cfg)
		must(t, err)
		t.Cleanup(func() { must(t, server.Close()) })
		return server.Addr()
	}
	serving, alone := start(vice.Config{}), start(vice.Config{ID: "a", Join: true})
	closed, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(t, err)
	must(t, closed.Close())

	node := issue(t, ca, pki.Node)
	// The first is asked until it has elected itself.
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); {
		if checkServer(t.Context(), serving, node).Result == OK {
			break
		}
	}
	found := checkServers(t.Context(), []string{serving, alone, closed.Addr().String(), "vice"}, node)
	want(t, found[0], OK, "has a quorum")
	want(t, found[1], Warning, "no quorum")
	want(t, found[2], Failed, "Start `coda vice`")
	want(t, found[3], Failed, "HOST:PORT")
	want(t, checkServer(t.Context(), serving, issue(t, newAuthority(t), pki.Node)), Failed, "the same CA")
	want(t, checkServer(t.Context(), serving, rpc.Security{}), Failed, "either --tls-dir")
}
