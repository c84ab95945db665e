package csi_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
	"k8s.io/client-go/rest"

	"github.com/kubecoda/kubecoda/csi"
	"github.com/kubecoda/kubecoda/test/kubetest"
	"github.com/kubecoda/kubecoda/venus"
)

// The test binary runs itself again in two roles: as the tests, in a mount
// namespace that takes every mount with it when they end, and as the plugin
// or its keeper.
const (
	isolatedVariable = "KUBECODA_TEST_ISOLATED"
	pluginVariable   = "KUBECODA_TEST_PLUGIN"
)

// errCannotMount says why the tests that mount cannot run, if they cannot.
var errCannotMount error

func TestMain(m *testing.M) {
	switch {
	case os.Getenv(pluginVariable) != "":
		if err := runPlugin(os.Getenv(pluginVariable)); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		return
	case os.Getenv(isolatedVariable) != "":
		errCannotMount = prepareNamespace()
	default:
		tests := self(context.Background(), isolatedVariable+"=1")
		tests.Args = os.Args
		tests.Stdout, tests.Stderr = os.Stdout, os.Stderr
		tests.SysProcAttr.Unshareflags = unix.CLONE_NEWNS
		if errCannotMount = tests.Run(); tests.ProcessState != nil {
			os.Exit(tests.ProcessState.ExitCode())
		}
	}
	os.Exit(kubetest.Main(m))
}

func self(ctx context.Context, variable string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "/proc/self/exe")
	cmd.Env = append(os.Environ(), variable)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// prepareNamespace lets go of the copies that this namespace has of other tests'
// FUSE mounts. They would keep those from ending.
func prepareNamespace() error {
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) {
		return !strings.HasPrefix(m.FSType, "fuse") || !strings.HasPrefix(m.Mountpoint, os.TempDir()), false
	})
	for _, m := range mounts {
		_ = unix.Unmount(m.Mountpoint, unix.MNT_DETACH) // Its owner may have removed it since.
	}
	return errors.Join(err, unix.Access("/dev/fuse", unix.R_OK|unix.W_OK))
}

// pluginArgs is the part of csi.Config that differs between tests.
type pluginArgs struct {
	csi.Dirs

	IsKeeper         bool
	Host             *csi.HostConfig
	Node             string
	APIServer, Token string
	CA               []byte
	Insecure         bool
	AwaitSuccessor   time.Duration
	MetricsAddress   string
	PeerListen       string
	UploadLimit      int64
	DownloadLimit    int64
	Trial            time.Duration
	ProbeAddress     string
	PodUID           string
	KeepFree         int
	// HiddenDir is empty for this process alone.
	HiddenDir string
}

func runPlugin(encoded string) error {
	var args pluginArgs
	if err := json.Unmarshal([]byte(encoded), &args); err != nil {
		return err
	}
	if args.HiddenDir != "" {
		if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""); err != nil {
			return err
		}
		if err := unix.Mount("tmpfs", args.HiddenDir, "tmpfs", 0, ""); err != nil {
			return err
		}
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	if args.Host != nil {
		return runHost(ctx, *args.Host)
	}
	if args.IsKeeper {
		return csi.RunKeeper(ctx, args.Dirs, args.ProbeAddress, nil)
	}
	return csi.Run(ctx, csi.Config{
		Dirs:           args.Dirs,
		Kubernetes:     &rest.Config{Host: args.APIServer, BearerToken: args.Token, TLSClientConfig: rest.TLSClientConfig{CAData: args.CA}},
		Node:           args.Node,
		Venus:          venus.Config{CacheSize: 64 << 20, Insecure: args.Insecure, PeerListen: args.PeerListen, UploadLimit: args.UploadLimit, DownloadLimit: args.DownloadLimit},
		AwaitSuccessor: args.AwaitSuccessor,
		MetricsAddress: args.MetricsAddress,
		Trial:          args.Trial,
		ProbeAddress:   args.ProbeAddress,
		PodUID:         args.PodUID,
		KeepFree:       &args.KeepFree,
	})
}
