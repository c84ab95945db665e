package scenario

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/pki/pkitest"
	"github.com/kubecoda/kubecoda/test/rig"
)

// secureSite is a Vice on mutual TLS, set up as the manual says.
type secureSite struct {
	t            *testing.T
	dir, address string
	processes    []*rig.Process
}

func newSecureSite(t *testing.T) *secureSite {
	rig.NeedFUSE(t)
	s := &secureSite{t: t, dir: t.TempDir()}
	rig.Coda(t, "pki", "init", s.tls("ca"))
	s.issue("member", "vice")
	s.issue("admin", "root")
	vice := rig.Start(t, "vice", "--log-level=debug", "vice", "--data", filepath.Join(s.dir, "vice"), "--listen", "127.0.0.1:0", "--tls-dir", s.tls("vice"))
	_, rest, _ := strings.Cut(vice.AwaitLine("Vice is listening"), "address=")
	s.address, s.processes = strings.Fields(rest)[0], []*rig.Process{vice}
	s.admin("volume", "create", rig.VolumeName)
	t.Cleanup(s.wantNoKeyInLogs)
	return s
}

func (s *secureSite) tls(name string) string { return filepath.Join(s.dir, "tls-"+name) }

func (s *secureSite) issue(role, name string) {
	rig.Coda(s.t, "pki", "issue", role, name, "--ca", s.tls("ca"), "--out", s.tls(name))
}

func (s *secureSite) as(name string, args ...string) []string {
	return append(args, "--server", s.address, "--tls-dir", s.tls(name))
}

func (s *secureSite) admin(args ...string) string { return rig.Coda(s.t, s.as("root", args...)...) }

func (s *secureSite) mount(name string) *rig.Node {
	n := rig.NewNode(s.t, s.dir, name, s.address, "--insecure=false", "--tls-dir", s.tls(name), "--log-level=debug")
	n.Mount()
	s.processes = append(s.processes, n.Process)
	return n
}

func (s *secureSite) wantNoKeyInLogs() {
	keys, _ := filepath.Glob(s.tls("*/" + pki.KeyName))
	for _, path := range keys {
		key, err := os.ReadFile(path)
		rig.Check(s.t, err)
		secret := strings.Split(string(key), "\n")[2]
		if slices.ContainsFunc(s.processes, func(p *rig.Process) bool { return strings.Contains(p.Output(), secret) }) {
			s.t.Errorf("a log has %s", path)
		}
	}
}

func awaitReason(n *rig.Node, text string) {
	n.T.Helper()
	n.AwaitStatus(func(s control.Status) bool { return strings.Contains(s.Reason, text) })
}

func wantExported(n *rig.Node, contents string) {
	n.T.Helper()
	if !strings.Contains(rig.Coda(n.T, "log", n.Dir, "--export", "-"), contents) {
		n.T.Errorf("the export of %s lacks %q", n.Name, contents)
	}
}

func TestARefusedNodeWorksLocallyUntilItHasANewCertificate(t *testing.T) {
	t.Parallel()
	s := newSecureSite(t)
	s.issue("node", "a")
	s.issue("node", "b")
	a, b := s.mount("a"), s.mount("b")
	a.Write("f", "first")
	rig.Converge(t, a, b)

	s.admin("pki", "revoke", "a")
	awaitReason(a, "the certificate of a was revoked")
	a.Write("f", "while revoked")
	wantExported(a, "while revoked")
	b.Write("g", "goes on")
	b.Sync()
	b.WantTree(rig.Files{"f": "first", "g": "goes on"})

	// Months offline: the node starts with a certificate that has expired, and the CA has rotated.
	a.Process.Stop()
	files, err := pki.Read(s.tls("ca"))
	rig.Check(t, err)
	ca, err := pki.LoadAuthority(files)
	rig.Check(t, err)
	files, err = ca.Issue(pki.Identity{Role: pki.Node, Name: "a"}, -time.Hour)
	rig.Check(t, errors.Join(err, files.Write(s.tls("a"))))
	s.admin("pki", "reinstate", "a")
	rig.Coda(t, "pki", "rotate", s.tls("ca"))
	s.issue("member", "vice")
	a = s.mount("a")
	awaitReason(a, "this node's certificate expired on")
	a.Append("f", ", and expired")

	// To the node, a certificate from the future is the same as a clock that is behind.
	pkitest.At(t, time.Now().Add(48*time.Hour), func() error {
		files, err := ca.Issue(pki.Identity{Role: pki.Node, Name: "a"}, time.Hour)
		return errors.Join(err, files.Write(s.tls("a")))
	})
	awaitReason(a, "is not valid before")
	awaitReason(a, "this machine's clock says")

	s.issue("node", "a")
	rig.Converge(t, a, b)
	b.WantTree(rig.Files{"f": "while revoked, and expired", "g": "goes on"})
}

func TestRefusedChangesStayOnTheNode(t *testing.T) {
	t.Parallel()
	s := newSecureSite(t)
	s.issue("node", "a")
	s.issue("node", "b")
	a, b := s.mount("a"), s.mount("b")
	a.Write("open", "")
	a.Sync()
	open := a.Open("open", os.O_WRONLY)
	a.Disconnect()
	a.Write("dir/f", "written before it knew")
	s.admin("volume", "set", rig.VolumeName, "--set", "access=a:ReadOnly,b:ReadWrite")
	a.Reconnect()
	awaitReason(a, "node a may only read")
	if err := os.WriteFile(a.Path("new"), nil, 0o644); !errors.Is(err, syscall.EROFS) {
		t.Errorf("a new file gave %v", err)
	}
	_, err := open.WriteString("through an old descriptor")
	rig.Check(t, errors.Join(err, open.Close()))
	wantExported(a, "written before it knew")
	wantExported(a, "through an old descriptor")
	b.Write("g", "still arrives")
	b.Sync()
	b.WantTree(rig.Files{"open": "", "g": "still arrives"})
	all := rig.Files{"open": "through an old descriptor", "dir/f": "written before it knew", "g": "still arrives"}
	a.AwaitTree(all)

	s.admin("volume", "set", rig.VolumeName, "--set", "access=b:ReadWrite")
	awaitReason(a, "node a has no access")
	a.WantTree(all)

	s.admin("volume", "set", rig.VolumeName, "--set", "access=*:ReadWrite")
	a.AwaitStatus(func(s control.Status) bool { return s.PendingRecords == 0 })
	b.AwaitTree(all)
}

func TestPKICommands(t *testing.T) {
	t.Parallel()
	s := newSecureSite(t)
	s.admin("volume", "create", "private")

	// The hub's Secret goes in, and the site's comes out, which issues to the site's nodes.
	secret := filepath.Join(s.dir, "hub.yaml")
	printed := rig.Coda(t, "pki", "site", "ship", "--ca", s.tls("ca"), "--volume", rig.VolumeName, "--server", s.address)
	rig.Check(t, os.WriteFile(secret, []byte(printed), 0o600))
	issue := rig.Command("pki", "issue", "node", "deck", "--ca", "-", "--out", s.tls("deck"))
	issue.Stdin = strings.NewReader(printed)
	_, err := rig.Run(issue)
	rig.Check(t, err)
	if shown := rig.Coda(t, "pki", "show", s.tls("deck")); !strings.Contains(shown, "deck@ship") || !strings.Contains(printed, "servers: ") {
		t.Errorf("the site's node is %s", shown)
	}
	if listed := rig.Coda(t, s.as("deck", "volume", "list")...); !strings.Contains(listed, rig.VolumeName) || strings.Contains(listed, "private") {
		t.Errorf("the site sees %s", listed)
	}
	rig.Coda(t, "pki", "issue", "node", pki.SiteOperator, "--ca", secret, "--out", s.tls("operator"))
	rig.Coda(t, s.as("operator", "pki", "revoke", "mast@ship")...)
	rig.WantRefusal(t, rig.Command(s.as("root", "pki", "reinstate", "mast@ship")...), "revoked by its own site")
	s.admin("pki", "revoke", "*@ship")
	if listed := s.admin("pki", "revocations"); !strings.Contains(listed, "*@ship") || !strings.Contains(listed, "at its site's request") {
		t.Errorf("the revocations are %s", listed)
	}

	for words, args := range map[string][]string{
		"deck@ship was revoked":   s.as("deck", "volume", "list"),
		"cannot revoke itself":    s.as("root", "pki", "revoke", "admin:root"),
		"is not revoked":          s.as("root", "pki", "reinstate", "nobody"),
		"only for its own nodes":  {"pki", "issue", "admin", "x", "--ca", secret, "--out", s.tls("x")},
		"holds a tls.key already": {"pki", "issue", "node", "x", "--ca", s.tls("ca"), "--out", s.tls("ca")},
		"choose another":          {"pki", "init", s.tls("ca")},
		"not the certificate of":  {"pki", "rotate", s.tls("root")},
		"nor a Secret":            {"pki", "issue", "node", "x", "--ca", s.tls("ca/tls.key"), "--out", s.tls("x")},
		"has the role admin":      {"vice", "--data", filepath.Join(s.dir, "other"), "--listen", "127.0.0.1:0", "--tls-dir", s.tls("root")},
		"coda pki makes":          {"volume", "list", "--server", s.address},
	} {
		rig.WantRefusal(t, rig.Command(args...), words)
	}
}
