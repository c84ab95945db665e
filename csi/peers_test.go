package csi_test

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/test/kubetest"
	"github.com/kubecoda/kubecoda/test/loopback"
)

func TestNeighbourServesARestartedNodeOffline(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	has, lacks, volume := s.join("has", nil), s.join("lacks", nil), s.volume("data", v1alpha1.Access{})
	has.args.PeerListen, lacks.args.PeerListen = loopback.Free(t), loopback.Free(t)
	has.startOnline()
	lacks.startOnline()
	target := lacks.use("reader", volume)
	write(t, has.use("writer", volume), "next door")
	s.server.awaitBytes(volume.Status.VolumeName, "next door")

	address := has.awaitReport(func(r v1alpha1.NodeReport) bool { return r.PeerAddress != "" }).PeerAddress
	lacks.awaitReport(func(r v1alpha1.NodeReport) bool { return r.PeerAddress != "" })
	must(t, s.Status().Patch(t.Context(), lacks.codaNode(), client.RawPatch(types.MergePatchType, fmt.Appendf(nil,
		`{"status": {"peers": [{"name": %q, "address": %q, "volumes": [%q]}]}}`, has.args.Node, address, volume.Status.VolumeName))))
	kubetest.Eventually(t, func() error {
		_, err := os.Stat(filepath.Join(lacks.args.StateDir, "peers.json"))
		if err == nil {
			_, err = os.Stat(filepath.Join(target, "f"))
		}
		return err
	})

	s.server.stop()
	lacks.stop(syscall.SIGKILL)
	lacks.startOffline()
	kubetest.Eventually(t, func() error { return holds(target, "next door") })
}
