package controllers_test

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

func TestNodeIsShownByItsReportUntilItGoesSilent(t *testing.T) {
	r := newRig(t)
	volume, n, overdue := r.declaredVolume("v"), r.addNode("a", nil), r.addNode("b", nil)
	overdue.report(v1alpha1.NodeReport{ReportIntervalSeconds: 1})
	for _, link := range []v1alpha1.Link{v1alpha1.LinkDisconnected, v1alpha1.LinkWeak, v1alpha1.LinkConnected} {
		n.uses(volume, v1alpha1.VolumeReport{Link: link})
		r.awaitReason(n.coda, string(link))
	}

	n.setReady(corev1.ConditionUnknown)
	r.awaitReason(n.coda, v1alpha1.ReasonSilent)
	if got := r.awaitEvent(n.coda, v1alpha1.ReasonSilent); got.Type != corev1.EventTypeWarning {
		t.Errorf("the Event is %s", got.Type)
	}
	n.setReady(corev1.ConditionTrue)
	r.awaitReason(overdue.coda, v1alpha1.ReasonSilent)
	if r.await(n.coda, exists); !n.coda.IsSilent(time.Now()) {
		t.Error("kubelet's return has brought back the old report")
	}
	n.report(v1alpha1.NodeReport{})
	r.awaitReason(n.coda, v1alpha1.ReasonIdle)
}

func TestCodaNodeOutlivesItsNodeOnlyWithChanges(t *testing.T) {
	r := newRig(t)
	volume := r.declaredVolume("v")
	for name, state := range map[string]v1alpha1.VolumeReport{
		"backlog": {Backlog: v1alpha1.Backlog{PendingRecords: 1}}, "writer": {Mounted: true, Writable: true},
	} {
		n := r.addNode(name, nil)
		n.uses(volume, state)
		r.must(r.Delete(t.Context(), n.Node))
		r.awaitReason(n.coda, v1alpha1.ReasonNodeGone)
		n.uses(volume, v1alpha1.VolumeReport{Mounted: true})
		r.awaitGone(n.coda)
	}
}

func TestNodeWithChangesIsKeptFromAutoscalers(t *testing.T) {
	const karpenter, autoscaler = "karpenter.sh/do-not-disrupt", "cluster-autoscaler.kubernetes.io/scale-down-disabled"
	r := newRig(t)
	volume, n := r.declaredVolume("v"), r.addNode("a", nil)
	for _, state := range []v1alpha1.VolumeReport{{Backlog: v1alpha1.Backlog{PendingRecords: 1}}, {Mounted: true, Writable: true}} {
		n.uses(volume, state)
		r.await(n.Node, func() bool { return n.Annotations[karpenter] == "true" && n.Annotations[autoscaler] == "true" })
		n.uses(volume, v1alpha1.VolumeReport{Mounted: true})
		r.await(n.Node, func() bool { return len(n.Annotations) == 0 })
	}

	t.Log("An annotation of the user's own stays.")
	r.patch(n.Node, fmt.Sprintf(`{"metadata":{"annotations":{%q:"true"}}}`, karpenter))
	n.uses(volume, v1alpha1.VolumeReport{Writable: true})
	r.await(n.Node, func() bool { return n.Annotations[autoscaler] == "true" })
	n.uses(volume, v1alpha1.VolumeReport{})
	r.await(n.Node, func() bool { return maps.Equal(n.Annotations, map[string]string{karpenter: "true"}) })
}

func TestNodeCanLearnThatItHasBeenOutOfService(t *testing.T) {
	r := newRig(t)
	n := r.addNode("a", nil)
	n.report(v1alpha1.NodeReport{})
	seen := []string{""}
	const tainted = `[{"key":"node.kubernetes.io/out-of-service","effect":"NoExecute"}]`
	for _, taints := range []string{tainted, "null", tainted} {
		r.patch(n.Node, `{"spec":{"taints":`+taints+`}}`)
		r.await(n.Node, func() bool { return !slices.Contains(seen, n.Annotations[v1alpha1.OutOfServiceAnnotation]) })
		seen = append(seen, n.Annotations[v1alpha1.OutOfServiceAnnotation])
	}
}

func TestNodeIsNotReadyUntilKubeletKnowsTheDriver(t *testing.T) {
	r := newRig(t)
	n := r.addNode("a", nil)
	drivers := &storagev1.CSINode{ObjectMeta: metav1.ObjectMeta{Name: n.Name}}
	r.create(drivers)
	n.report(v1alpha1.NodeReport{})
	r.wantMessage(r.awaitReason(n.coda, v1alpha1.ReasonNotRegistered), "kubecoda-keeper")
	r.patch(drivers, fmt.Sprintf(`{"spec":{"drivers":[{"name":%q,"nodeID":%q}]}}`, v1alpha1.DriverName, n.Name))
	r.awaitReason(n.coda, v1alpha1.ReasonIdle)
}

func TestPeersAreTheSitesNodesThatMayShare(t *testing.T) {
	r := newRig(t)
	group, volume := r.createGroup(v1alpha1.VolumeStorageGroupSpec{}), r.declaredVolume("v")
	site := map[string]string{corev1.LabelTopologyZone: r.id}
	a, b, c, d := r.addNode("a", site), r.addNode("b", site), r.addNode("c", site), r.addNode("d", site)
	for _, n := range []*node{a, b, c, d, r.addNode("elsewhere", nil)} {
		n.uses(volume, v1alpha1.VolumeReport{})
	}
	r.addNode("other-volume", site).uses(r.declaredVolume("w"), v1alpha1.VolumeReport{})
	awaitPeers := func(want ...*node) {
		t.Helper()
		r.await(a.coda, func() bool {
			return slices.EqualFunc(a.coda.Status.Peers, want, func(p v1alpha1.Peer, n *node) bool {
				return p.Name == n.Name && p.Address == n.Name+":1" && slices.Equal(p.Volumes, []string{volume.Status.VolumeName})
			})
		})
	}
	awaitPeers(b, c, d)

	b.setReady(corev1.ConditionUnknown)
	r.awaitReason(b.coda, v1alpha1.ReasonSilent)
	r.patch(group, fmt.Sprintf(`{"spec":{"revokedNodes":[%q]}}`, d.Name))
	awaitPeers(b, c)
	r.patch(volume, fmt.Sprintf(`{"spec":{"access":{"nodes":[{"name":%q},{"name":%q}]}}}`, a.Name, b.Name))
	awaitPeers(b)
	r.patch(volume, `{"spec":{"peerFetch":false}}`)
	awaitPeers()
}
