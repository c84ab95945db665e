package gateway

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/pki/pkitest"
	"github.com/kubecoda/kubecoda/test/rig"
)

// isolated is set in the environment of the process that has its own network.
const isolated = "GATEWAY_ISOLATED"

// The hub has addresses besides those of loopback, which are never proxied.
const network = `
	link set lo up
	address add 192.0.2.1/32 dev lo
	address add 2001:db8::1/128 dev lo
	address add fe80::1/64 dev lo
`

// errNoNetwork says why the tests have no network of their own.
var errNoNetwork error

func TestMain(m *testing.M) {
	rig.Init()
	if os.Getenv(isolated) != "" {
		ip := exec.Command("ip", "-batch", "-")
		ip.Stdin, ip.Stderr = strings.NewReader(network), os.Stderr
		errNoNetwork = ip.Run()
		os.Exit(m.Run())
	}
	again := exec.Command(rig.Program, os.Args[1:]...)
	again.Env = append(os.Environ(), isolated+"=1", "HTTPS_PROXY=", "https_proxy=", "NO_PROXY=", "no_proxy=")
	again.Stdout, again.Stderr = os.Stdout, os.Stderr
	again.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	if errNoNetwork = again.Start(); errNoNetwork != nil {
		os.Exit(m.Run())
	}
	if again.Wait() != nil {
		os.Exit(1)
	}
}

// hub is a Vice with TLS and one volume, which listens on every address.
type hub struct {
	t    *testing.T
	ca   pkitest.CA
	port string
}

func needNetwork(t *testing.T, programs ...string) {
	t.Helper()
	rig.Need(t, "a network namespace, and so root", errNoNetwork)
	rig.NeedPrograms(t, programs...)
	rig.NeedFUSE(t)
}

func startHub(t *testing.T) *hub {
	t.Helper()
	h := &hub{t: t, ca: pkitest.New(t)}
	vice := rig.Start(t, "vice", "vice", "--data", t.TempDir(), "--listen", ":0", "--tls-dir", h.ca.Dir(pki.Member, "vice"))
	_, rest, _ := strings.Cut(vice.AwaitLine("address="), "address=[::]:")
	h.port = strings.Fields(rest)[0]
	rig.Coda(t, "volume", "create", rig.VolumeName, "--server", h.at("::1"), "--tls-dir", h.ca.Dir(pki.Admin, "me"))
	return h
}

func (h *hub) at(host string) string { return net.JoinHostPort(host, h.port) }

// list returns a command that lists the volumes at server, with more in its environment.
func (h *hub) list(server string, environment ...string) *exec.Cmd {
	cmd := rig.Command("volume", "list", "--server", server, "--tls-dir", h.ca.Dir(pki.Admin, "me"))
	cmd.Env = append(cmd.Env, environment...)
	return cmd
}

func (h *hub) wantAnswer(server string, environment ...string) {
	h.t.Helper()
	if output, err := rig.Run(h.list(server, environment...)); err != nil || !strings.Contains(output, rig.VolumeName) {
		h.t.Errorf("%s with %q gives %q, %v", server, environment, output, err)
	}
}

// mount starts a node, whose processes have the test's environment.
func (h *hub) mount(name, servers string, flags ...string) *rig.Node {
	flags = append(flags, "--insecure=false", "--tls-dir", h.ca.Dir(pki.Node, name))
	node := rig.NewNode(h.t, h.t.TempDir(), name, servers, flags...)
	node.Mount()
	return node
}

// wantSharing checks that a large file gets from one node to another.
func wantSharing(from, to *rig.Node) {
	files := rig.Files{"large": rig.Noise(1, 2<<20)}
	from.WriteAll(files)
	from.Sync()
	to.AwaitTree(files)
}

// startProgram runs a server until the test ends, and waits until it listens at address.
func startProgram(t *testing.T, address string, args ...string) *rig.Job {
	t.Helper()
	job := rig.StartJob(t, exec.Command(args[0], args[1:]...))
	rig.Eventually(t, func() error {
		job.WantRunning()
		conn, err := net.Dial("tcp", address)
		if err != nil {
			return err
		}
		return conn.Close()
	})
	return job
}

func writeFile(t *testing.T, format string, args ...any) (path string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "file")
	rig.Check(t, os.WriteFile(path, fmt.Appendf(nil, format, args...), 0o600))
	return path
}
