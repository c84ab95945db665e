package csi_test

import (
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	registrationpb "k8s.io/kubelet/pkg/apis/pluginregistration/v1"

	"github.com/kubecoda/kubecoda/csi"
	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/test/kubetest"
	"github.com/kubecoda/kubecoda/test/loopback"
)

var quiet = slog.New(slog.DiscardHandler)

// node plays kubelet. Its plugin is a process with a mount namespace of its own,
// as in a container, so the test sees only the mounts that propagate out.
type node struct {
	csipb.NodeClient

	t              *testing.T
	args           pluginArgs
	plugin, keeper *process
}

// newNode makes a node whose API server never answers.
func newNode(t *testing.T) *node {
	t.Helper()
	if errCannotMount != nil {
		kubetest.Unavailable(t, fmt.Sprint("needs CAP_SYS_ADMIN and /dev/fuse: ", errCannotMount))
	}
	root, err := os.MkdirTemp("", "csi") //nolint:usetesting // t.TempDir is too long for a socket.
	must(t, err)
	must(t, unix.Mount(root, root, "", unix.MS_BIND, ""))
	must(t, unix.Mount("", root, "", unix.MS_SHARED, ""))
	t.Cleanup(func() {
		must(t, unix.Unmount(root, unix.MNT_DETACH))
		must(t, os.RemoveAll(root))
	})

	// kubelet's root is not the usual one.
	dirs := csi.Dirs{KubeletDir: filepath.Join(root, "kubelet"), StateDir: filepath.Join(root, "state #1")}
	n := &node{t: t, args: pluginArgs{Dirs: dirs, Node: "edge", Insecure: true, APIServer: "https://" + silentAddress(t)}}
	must(t, os.MkdirAll(filepath.Join(dirs.KubeletDir, "plugins_registry"), 0o700))
	must(t, os.Mkdir(filepath.Join(dirs.KubeletDir, "pods"), 0o700))
	must(t, os.Mkdir(dirs.StateDir, 0o700))
	return n
}

// servedNode makes a running node that knows the CodaVolumes shop/a and shop/b.
func servedNode(t *testing.T) (*node, *server) {
	t.Helper()
	n := newNode(t)
	s := startServer(t, t.TempDir())
	n.learn(catalog.Volumes{"shop/a": s.create("a"), "shop/b": s.create("b")})
	n.start()
	return n, s
}

// silentAddress takes connections, and says nothing.
func silentAddress(t *testing.T) string {
	t.Helper()
	return silentAddressAt(t, loopback.AnyPort())
}

func silentAddressAt(t *testing.T, addr string) string {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", addr)
	must(t, err)
	t.Cleanup(func() { must(t, listener.Close()) })
	return listener.Addr().String()
}

func (n *node) catalog() *catalog.Catalog {
	return catalog.Open(filepath.Join(n.args.StateDir, "catalog.json"), quiet)
}

func (n *node) venus(volume string) *control.Client {
	return control.At(control.Location{CacheDir: filepath.Join(n.args.StateDir, "cache"), Volume: volume})
}

// learn leaves volumes on the disk, as an earlier plugin's agent would have.
func (n *node) learn(volumes catalog.Volumes) { must(n.t, n.catalog().Replace(volumes)) }

func (n *node) startKeeper() {
	n.keeper = startProcess(n.t, pluginArgs{Dirs: n.args.Dirs, IsKeeper: true})
	n.registration() // A plugin that finds no keeper has mounts that nobody keeps, for a moment.
}

// start runs the plugin, and its keeper unless that is running.
func (n *node) start() {
	n.t.Helper()
	if n.keeper == nil {
		n.startKeeper()
	}
	n.plugin = startProcess(n.t, n.args)
	n.connect()
}

func (n *node) registrationSocket() string {
	return filepath.Join(n.args.KubeletDir, "plugins_registry", "csi.kubecoda.io-reg.sock")
}

// registration waits for the keeper's answer to kubelet.
func (n *node) registration() (info *registrationpb.PluginInfo) {
	n.t.Helper()
	kubetest.Eventually(n.t, func() (err error) {
		conn := n.dial(n.registrationSocket())
		defer conn.Close()
		info, err = registrationpb.NewRegistrationClient(conn).GetInfo(n.t.Context(), &registrationpb.InfoRequest{})
		return err
	})
	return info
}

// connect finds the plugin the way that kubelet does.
func (n *node) connect() {
	n.t.Helper()
	var identity *csipb.GetPluginInfoResponse
	info := n.registration()
	kubetest.Eventually(n.t, func() (err error) {
		conn := n.dial(info.GetEndpoint())
		defer conn.Close()
		identity, err = csipb.NewIdentityClient(conn).GetPluginInfo(n.t.Context(), &csipb.GetPluginInfoRequest{})
		return err
	})
	conn := n.dial(info.GetEndpoint())
	n.t.Cleanup(func() { must(n.t, conn.Close()) })
	n.NodeClient = csipb.NewNodeClient(conn)
	if info.GetType() != registrationpb.CSIPlugin || info.GetName() != "csi.kubecoda.io" || identity.GetName() != info.GetName() {
		n.t.Fatalf("the plugin registers as %v, and calls itself %v", info, identity)
	}
}

func (n *node) dial(socket string) *grpc.ClientConn {
	conn, err := grpc.NewClient("unix://"+socket, grpc.WithTransportCredentials(insecure.NewCredentials()))
	must(n.t, err)
	return conn
}

// stop ends the plugin, and leaves the keeper.
func (n *node) stop(signal syscall.Signal) {
	n.t.Helper()
	n.plugin.stop(signal)
}

// crash kills the plugin and the keeper.
func (n *node) crash() {
	n.t.Helper()
	n.keeper.stop(syscall.SIGKILL)
	n.plugin.stop(syscall.SIGKILL)
	n.keeper = nil
}

// claim is what kubelet sends for a pod's PersistentVolume.
func (n *node) claim(pod, handle string) *csipb.NodePublishVolumeRequest {
	parent := filepath.Join(n.args.KubeletDir, "pods", pod, "volumes", "kubernetes.io~csi", "data")
	must(n.t, os.MkdirAll(parent, 0o700))
	return &csipb.NodePublishVolumeRequest{
		VolumeId:   handle,
		TargetPath: filepath.Join(parent, "mount"),
		VolumeCapability: &csipb.VolumeCapability{
			AccessType: &csipb.VolumeCapability_Mount{Mount: &csipb.VolumeCapability_MountVolume{}},
			AccessMode: &csipb.VolumeCapability_AccessMode{Mode: csipb.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER},
		},
		VolumeContext: map[string]string{"csi.storage.k8s.io/ephemeral": "false", "csi.storage.k8s.io/pod.namespace": "shop"},
	}
}

// inline is what kubelet sends for a volume in a pod's own spec.
func (n *node) inline(pod, namespace, name string) *csipb.NodePublishVolumeRequest {
	req := n.claim(pod, "csi-"+pod)
	req.VolumeContext = map[string]string{
		"volume":                           name,
		"csi.storage.k8s.io/ephemeral":     "true",
		"csi.storage.k8s.io/pod.namespace": namespace,
	}
	return req
}

// publish returns the directory that the pod gets.
func (n *node) publish(req *csipb.NodePublishVolumeRequest) string {
	n.t.Helper()
	_, err := n.NodePublishVolume(n.t.Context(), req)
	must(n.t, err)
	return req.GetTargetPath()
}

func (n *node) wantRefusal(req *csipb.NodePublishVolumeRequest, code codes.Code, cause string) {
	n.t.Helper()
	_, err := n.NodePublishVolume(n.t.Context(), req)
	wantCode(n.t, err, code, cause)
}

func (n *node) unpublish(target string) error {
	_, err := n.NodeUnpublishVolume(n.t.Context(), &csipb.NodeUnpublishVolumeRequest{VolumeId: "any", TargetPath: target})
	return err
}

func write(t *testing.T, dir, contents string) {
	t.Helper()
	must(t, os.WriteFile(filepath.Join(dir, "f"), []byte(contents), 0o600))
}

// holds checks what write wrote.
func holds(dir, contents string) error {
	got, err := os.ReadFile(filepath.Join(dir, "f"))
	if err == nil && string(got) != contents {
		err = fmt.Errorf("%s has %q, want %q", dir, got, contents)
	}
	return err
}

func absent(path string) error {
	if _, err := os.Lstat(path); !os.IsNotExist(err) {
		return fmt.Errorf("%s is there (%w)", path, err)
	}
	return nil
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
