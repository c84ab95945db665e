package csi_test

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/google/go-cmp/cmp"
	"google.golang.org/grpc/codes"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

func TestController(t *testing.T) {
	c := newCore(t)
	c.run("ClaimGetsItsClassesSettings", claimGetsItsClassesSettings)
	c.run("EveryFileAccessMode", everyFileAccessMode)
	c.run("NodeLearnsOfALaterModeThatWrites", nodeLearnsOfALaterModeThatWrites)
	c.run("MountOptionsAreCheckedFirst", mountOptionsAreCheckedFirst)
	c.run("BadRequestsAreRefused", badRequestsAreRefused)
	c.run("ClaimBindsAnExistingVolume", claimBindsAnExistingVolume)
	c.run("BindingNeedsAccess", bindingNeedsAccess)
	c.run("OnlyItsOwnClaimDeletesAVolume", onlyItsOwnClaimDeletesAVolume)
	c.run("VolumeGrowsAndNeverShrinks", volumeGrowsAndNeverShrinks)
	c.run("CopiesOutliveTheirSource", copiesOutliveTheirSource)
	c.run("CopyingNeedsAccess", copyingNeedsAccess)
	c.run("DeletionNamesTheNodeItWaitsFor", deletionNamesTheNodeItWaitsFor)
	c.run("ClaimSaysWhatItWaitsFor", claimSaysWhatItWaitsFor)
}

func claimGetsItsClassesSettings(c *core) {
	t, req := c.t, c.request("default", nil)
	maps.Copy(req.Parameters, map[string]string{
		"capacity": "3Gi", "coherence": "ValidateOnOpen", "onUpdate": "Push", "writeMode": " WriteThrough", "locks": "Cluster",
		"ordering": "Independent", "onMiss": "Wait", "peerFetch": "false", "waitforhoard": "Yes", "resolvers": "*.{log,txt}:Append, docs/**:MergeText",
	})
	volume := c.provision(req)
	made, got := c.lookUp(volume.GetVolumeId()), c.atVice(volume.GetVolumeId()).Settings
	want := got
	want.Capacity, want.Coherence, want.OnUpdate, want.WriteMode, want.Locks = 3<<30, "ValidateOnOpen", "Push", "WriteThrough", "Cluster"
	want.Ordering = protocol.Independent
	want.Resolvers = []protocol.ResolverRule{{Glob: "*.{log,txt}", Resolver: protocol.Append}, {Glob: "docs/**", Resolver: protocol.MergeText}}
	if diff := cmp.Diff(want, got); diff != "" || made.Spec.OnMiss != "Wait" || *made.Spec.PeerFetch || volume.GetCapacityBytes() != 3<<30 {
		t.Errorf("got %v with %+v, and at Vice (-want +got):\n%s", volume, made.Spec, diff)
	}
	if got := volume.GetVolumeContext(); got["waitForHoard"] != "true" {
		t.Errorf("the volume has the attributes %v", got)
	}
	if made.Namespace != kubetest.Namespace || made.NamespaceAccess("default") != v1alpha1.ReadWrite || made.NamespaceAccess("other") != v1alpha1.NoAccess {
		t.Errorf("the volume is in %s, and admits %v", made.Namespace, made.Spec.Access)
	}

	c.release(volume.GetVolumeId())
	if _, err := c.vice.Volume(t.Context(), made.Status.VolumeName); !errors.Is(err, protocol.ErrNoVolume) || c.lookUp(volume.GetVolumeId()) != nil {
		t.Errorf("the deleted volume is still there (%v)", err)
	}
}

func nodeLearnsOfALaterModeThatWrites(c *core) {
	reads := fileSystem(csipb.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY)
	writes := fileSystem(csipb.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER)
	for want, capabilities := range map[string][]*csipb.VolumeCapability{"": reads, "true": slices.Concat(reads, writes)} {
		req := c.request("default", nil)
		req.VolumeCapabilities = capabilities
		if got := c.provision(req).GetVolumeContext(); got["writable"] != want {
			c.t.Errorf("%v gives the attributes %v", capabilities, got)
		}
	}
}

func mountOptionsAreCheckedFirst(c *core) {
	req := c.request("default", nil)
	req.GetVolumeCapabilities()[0].GetMount().MountFlags = []string{"noatime", "hard"}
	c.wantRefusal(req, codes.InvalidArgument, `option "hard"`)
	req.GetVolumeCapabilities()[0].GetMount().MountFlags = []string{"noatime"}
	c.provision(req)
}

func everyFileAccessMode(c *core) {
	req := c.request("default", nil)
	for mode := range csipb.VolumeCapability_AccessMode_Mode_name {
		if mode == 0 {
			continue
		}
		req.VolumeCapabilities = fileSystem(csipb.VolumeCapability_AccessMode_Mode(mode))
		answer, err := c.ValidateVolumeCapabilities(c.t.Context(),
			&csipb.ValidateVolumeCapabilitiesRequest{VolumeId: c.provision(req).GetVolumeId(), VolumeCapabilities: req.GetVolumeCapabilities()})
		if answer.GetConfirmed() == nil {
			c.t.Errorf("%v is not confirmed: %v, %v", req.GetVolumeCapabilities(), answer, err)
		}
	}
}

func badRequestsAreRefused(c *core) {
	for _, bad := range []struct{ key, value, cause string }{
		{"writeModes", "WriteBack", `unknown parameter "writeModes"; the parameters are: capacity, coherence,`},
		{"locks", "Global", "choose from [Connected Node Cluster]"},
		{"capacity", "500m", `"500m" is not a size`},
		{"peerFetch", "maybe", "neither true nor false"},
		{"resolvers", "*.log", "names no resolver"},
		{"resolvers", "[:Append", "is not a glob"},
	} {
		req := c.request("default", nil)
		req.Parameters[bad.key] = bad.value
		c.wantRefusal(req, codes.InvalidArgument, bad.cause)
	}

	req := c.request("default", nil)
	req.Parameters["volumeStorageGroup"] = "missing"
	c.wantRefusal(req, codes.FailedPrecondition, `no VolumeStorageGroup "missing"`)

	req = c.request("default", nil)
	req.Parameters["capacity"], req.CapacityRange.LimitBytes = "3Gi", 2<<30
	c.wantRefusal(req, codes.OutOfRange, "over the claim's limit of 2Gi")

	req = c.request("default", nil)
	req.VolumeCapabilities[0].AccessType = &csipb.VolumeCapability_Block{Block: &csipb.VolumeCapability_BlockVolume{}}
	c.wantRefusal(req, codes.InvalidArgument, "volumeMode Block is not possible")
}

func naming(volume string) map[string]string {
	return map[string]string{v1alpha1.VolumeAnnotation: volume}
}

func claimBindsAnExistingVolume(c *core) {
	handle := c.existing()
	before := c.lookUp(handle)
	first := c.provision(c.request(before.Namespace, naming(before.Name)))
	second := c.provision(c.request(before.Namespace, naming(handle)))
	if key, _ := v1alpha1.HandleKey(first.GetVolumeId()); key.String() != handle || first.GetVolumeId() == second.GetVolumeId() || first.GetCapacityBytes() != 2<<30 {
		c.t.Errorf("two claims on %s got %v and %v", handle, first, second)
	}

	_, err := c.expand(first.GetVolumeId(), 3<<30)
	wantCode(c.t, err, codes.OutOfRange, "raise its spec.capacity")
	c.release(first.GetVolumeId())
	c.release(second.GetVolumeId())
	if after := c.lookUp(handle); after == nil || after.Generation != before.Generation {
		c.t.Errorf("claims have changed the volume to %+v", after)
	}
}

func bindingNeedsAccess(c *core) {
	closed, readable := c.existing(), c.existing(v1alpha1.NamespaceAccess{Name: "default", Mode: v1alpha1.ReadOnly})
	c.wantRefusal(c.request("default", naming(closed)), codes.PermissionDenied, `does not admit namespace "default"`)
	c.wantRefusal(c.request("default", naming("missing")), codes.NotFound, "there is no CodaVolume default/missing")
	for _, bad := range []string{"", "a/b/c", "../x", "Models"} {
		c.wantRefusal(c.request("default", naming(bad)), codes.InvalidArgument, "as NAME or NAMESPACE/NAME")
	}

	req := c.request("default", naming(readable))
	c.wantRefusal(req, codes.PermissionDenied, "ReadOnlyMany")
	req.VolumeCapabilities, req.CapacityRange.RequiredBytes = fileSystem(csipb.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY), 3<<30
	c.wantRefusal(req, codes.OutOfRange, "asks for 3Gi")
	req.CapacityRange.RequiredBytes = 1
	c.provision(req)
}

func onlyItsOwnClaimDeletesAVolume(c *core) {
	provisioned, byHand := c.provision(c.request("default", nil)).GetVolumeId(), c.existing()
	c.release(c.provision(c.request("default", naming(provisioned))).GetVolumeId())
	c.release(byHand)
	_, err := c.DeleteSnapshot(c.t.Context(), &csipb.DeleteSnapshotRequest{SnapshotId: provisioned})
	must(c.t, err)
	for _, handle := range []string{provisioned, byHand} {
		if volume := c.lookUp(handle); volume == nil || !volume.DeletionTimestamp.IsZero() {
			c.t.Errorf("%s was deleted", handle)
		}
	}
}

func (c *core) expand(handle string, size int64) (*csipb.ControllerExpandVolumeResponse, error) {
	return settled(c.t, c.ControllerExpandVolume, &csipb.ControllerExpandVolumeRequest{VolumeId: handle, CapacityRange: &csipb.CapacityRange{RequiredBytes: size}})
}

func volumeGrowsAndNeverShrinks(c *core) {
	handle := c.provision(c.request("default", nil)).GetVolumeId()
	for _, size := range []int64{5 << 30, 2 << 30} {
		answer, err := c.expand(handle, size)
		must(c.t, err)
		if atVice := c.atVice(handle).Settings.Capacity; answer.GetCapacityBytes() != 5<<30 || answer.GetNodeExpansionRequired() || atVice != 5<<30 {
			c.t.Errorf("expanding to %d gave %v, and Vice has %d", size, answer, atVice)
		}
	}
}

func (c *core) snapshot(handle, namespace string) (*csipb.CreateSnapshotResponse, error) {
	return settled(c.t, c.CreateSnapshot, &csipb.CreateSnapshotRequest{
		Name: "A snapshot of " + handle, SourceVolumeId: handle,
		Parameters: map[string]string{"csi.storage.k8s.io/volumesnapshot/namespace": namespace, "csi.storage.k8s.io/volumesnapshot/name": "nightly"},
	})
}

func (c *core) cloneRequest(namespace, handle string) *csipb.CreateVolumeRequest {
	req := c.request(namespace, nil)
	req.VolumeContentSource = &csipb.VolumeContentSource{Type: &csipb.VolumeContentSource_Volume{Volume: &csipb.VolumeContentSource_VolumeSource{VolumeId: handle}}}
	return req
}

func (c *core) restoreRequest(handle string) *csipb.CreateVolumeRequest {
	req := c.request("default", nil)
	req.VolumeContentSource = &csipb.VolumeContentSource{Type: &csipb.VolumeContentSource_Snapshot{Snapshot: &csipb.VolumeContentSource_SnapshotSource{SnapshotId: handle}}}
	return req
}

func copiesOutliveTheirSource(c *core) {
	source := c.provision(c.request("default", nil)).GetVolumeId()
	original := c.atVice(source).Name
	taken, err := c.snapshot(source, "default")
	must(c.t, err)
	snapshot := taken.GetSnapshot().GetSnapshotId()
	clone := c.provision(c.cloneRequest("default", source)).GetVolumeId()
	c.wantRefusal(c.restoreRequest(source), codes.NotFound, "is not a snapshot")
	c.release(source)

	req := c.restoreRequest(snapshot)
	req.Parameters["volumeStorageGroup"] = "other"
	c.wantRefusal(req, codes.InvalidArgument, "a copy stays on its source's VolumeStorageGroup")
	delete(req.Parameters, "volumeStorageGroup")
	req.CapacityRange.RequiredBytes = 4 << 30
	restored := c.provision(req).GetVolumeId()
	frozen := c.atVice(snapshot)
	_, err = settled(c.t, c.DeleteSnapshot, &csipb.DeleteSnapshotRequest{SnapshotId: snapshot})
	must(c.t, err)

	if !frozen.ReadOnly || frozen.Origin != original || c.lookUp(snapshot) != nil {
		c.t.Errorf("the snapshot was %+v, and is %+v", frozen, c.lookUp(snapshot))
	}
	if got := c.atVice(clone); got.ReadOnly || got.Origin != original {
		c.t.Errorf("the clone is %+v", got)
	}
	if got := c.atVice(restored); got.ReadOnly || got.Origin != frozen.Name || got.Settings.Capacity != 4<<30 {
		c.t.Errorf("the restored volume is %+v", got)
	}
}

// A claim keeps its handle when its namespace loses access.
func copyingNeedsAccess(c *core) {
	bound := c.provision(c.request("kube-public", naming(c.existing()))).GetVolumeId()
	c.wantRefusal(c.cloneRequest("default", bound), codes.PermissionDenied, "does not admit")
	_, err := c.snapshot(bound, "default")
	wantCode(c.t, err, codes.PermissionDenied, "does not admit")

	c.provision(c.cloneRequest("kube-public", bound))
	_, err = c.snapshot(bound, "kube-public")
	must(c.t, err)
}

// awaitWaiting repeats a call, with little patience, until it says what it waits for.
func (c *core) awaitWaiting(cause string, call func(context.Context) error) {
	c.t.Helper()
	kubetest.Eventually(c.t, func() error {
		ctx, cancel := context.WithTimeout(c.t.Context(), time.Second)
		defer cancel()
		err := call(ctx)
		if err == nil {
			c.t.Fatal("the call did not wait")
		}
		if !strings.Contains(err.Error(), cause) {
			return err
		}
		wantCode(c.t, err, codes.Unavailable, cause)
		return nil
	})
}

func deletionNamesTheNodeItWaitsFor(c *core) {
	t, handle := c.t, c.provision(c.request("default", nil)).GetVolumeId()
	ship, backlog := &v1alpha1.CodaNode{ObjectMeta: metav1.ObjectMeta{Name: "ship"}}, v1alpha1.Backlog{PendingRecords: 3}
	(&site{Cluster: c.cluster, t: t}).add(&corev1.Node{ObjectMeta: ship.ObjectMeta})
	report := ship.DeepCopy()
	report.Status.NodeReport = v1alpha1.NodeReport{
		LastReport: metav1.NowMicro(), Backlog: backlog,
		Volumes: []v1alpha1.VolumeReport{{Name: handle, VolumeName: c.atVice(handle).Name, Link: v1alpha1.LinkDisconnected, Backlog: backlog}},
	}
	must(t, c.cluster.Create(t.Context(), ship.DeepCopy()))
	kubetest.Eventually(t, func() error {
		seen := report.DeepCopy()
		err := c.cluster.Status().Patch(t.Context(), seen, client.MergeFrom(ship))
		if ready := meta.FindStatusCondition(seen.Status.Conditions, v1alpha1.ConditionReady); ready == nil || ready.Reason != v1alpha1.ReasonDisconnected {
			return errors.Join(errors.New("the operator has not seen the report"), err)
		}
		return nil
	})

	c.awaitWaiting("node ship (it has unsent changes)", func(ctx context.Context) error {
		_, err := c.DeleteVolume(ctx, &csipb.DeleteVolumeRequest{VolumeId: handle})
		return err
	})
	must(t, c.cluster.Delete(t.Context(), ship))
	c.release(handle)
}

func claimSaysWhatItWaitsFor(c *core) {
	t, req := c.t, c.request("default", nil)
	down := &v1alpha1.VolumeStorageGroup{ObjectMeta: metav1.ObjectMeta{Name: c.group + "-down"}}
	must(t, c.cluster.Create(t.Context(), down))
	req.Parameters["volumeStorageGroup"] = down.Name
	c.awaitWaiting("waiting for the servers", func(ctx context.Context) error {
		_, err := c.CreateVolume(ctx, req)
		return err
	})

	t.Log("With its claim and its group gone, the volume that was begun goes too.")
	claim := &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Namespace: "default", Name: req.GetParameters()["csi.storage.k8s.io/pvc/name"]}}
	must(t, errors.Join(c.cluster.Delete(t.Context(), claim), c.cluster.Delete(t.Context(), down)))
	c.wantRefusal(req, codes.FailedPrecondition, down.Name)
	c.awaitGone(down)
}
