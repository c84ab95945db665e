package csi_test

import (
	"context"
	"os"
	"path/filepath"
	"testing"
	"time"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/kubernetes-csi/csi-test/v5/pkg/sanity"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/kubecoda/kubecoda/test/kubetest"
)

// The CSI project's own suite, against the controller and a real node plugin.
func TestSanity(t *testing.T) {
	c := newCore(t)
	n := (&site{Cluster: c.cluster, t: t, name: c.group}).join("node", nil)
	n.args.Insecure = true
	n.startOnline()
	pod := filepath.Join(n.args.KubeletDir, "pods", "sanity")
	must(t, os.MkdirAll(pod, 0o700))

	config := sanity.NewTestConfig()
	config.Address = filepath.Join(n.args.KubeletDir, "plugins", "csi.kubecoda.io", "csi.sock")
	config.ControllerAddress = c.socket
	config.TargetPath, config.StagingPath = filepath.Join(pod, "target"), filepath.Join(pod, "staging")
	config.TestVolumeParameters = map[string]string{"volumeStorageGroup": c.group}
	config.IdempotentCount = 3
	config.DialOptions = append(config.DialOptions, grpc.WithUnaryInterceptor(likeKubelet))
	sanity.Test(t, config)
}

// likeKubelet names the pod's namespace, and tries again while the node has yet to
// hear of a volume, or the controller says that the work goes on.
func likeKubelet(ctx context.Context, method string, req, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
	publish, ok := req.(*csipb.NodePublishVolumeRequest)
	if ok {
		publish.VolumeContext = map[string]string{"csi.storage.k8s.io/pod.namespace": kubetest.Namespace}
	}
	for deadline := time.Now().Add(time.Minute); ; {
		err := invoke(ctx, method, req, reply, conn, options...)
		if again := status.Code(err) == codes.Unavailable || ok && status.Code(err) == codes.NotFound; !again || time.Now().After(deadline) {
			return err
		}
	}
}
