package controllers_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

// mkdir makes a directory in a volume's root, as a node.
func (r *rig) mkdir(vice *rpc.Client, node string, volume *v1alpha1.CodaVolume, name string) error {
	found, err := vice.Volume(r.t.Context(), volume.Status.VolumeName)
	if err != nil {
		return err
	}
	ids := tree.NewMint()
	outcome, err := vice.Reintegrate(r.t.Context(), found.ID, protocol.Batch{ID: ids.Next(), Node: node, Records: []tree.Record{{
		ID: ids.Next(), Op: tree.OpCreate, Object: ids.Next(), Kind: tree.Dir,
		To: tree.Link{Dir: tree.Root, Name: name}, Traits: tree.Traits{Mode: 0o700},
	}}})
	if len(outcome.Refusals) > 0 {
		return errors.New(outcome.Refusals[0].Reason)
	}
	return err
}

func says(err error, text string) bool { return err != nil && strings.Contains(err.Error(), text) }

func TestViceEnforcesAccessAndRevocations(t *testing.T) {
	r := newRig(t)
	group, _ := r.servingGroup(1)
	writer, shop, stranger := r.addNode("writer", nil), r.addNode("shop", map[string]string{"kind": r.id}), r.addNode("stranger", nil)
	volume := r.createVolume("v", v1alpha1.CodaVolumeSpec{Access: v1alpha1.Access{Nodes: []v1alpha1.NodeAccess{
		{Name: writer.Name}, {Selector: map[string]string{"kind": r.id}, Mode: v1alpha1.ReadOnly},
	}}})
	r.awaitReason(volume, v1alpha1.ReasonAvailable)
	files := map[*node]pki.Files{writer: writer.enrol(group), shop: shop.enrol(group), stranger: stranger.enrol(group)}
	open := r.dialWith(rpc.Security{Keyring: files[writer].Keyring()}, group.Status.Servers...)

	r.must(r.mkdir(open, writer.Name, volume, "a"))
	r.must(r.read(files[shop], group, volume))
	if err := r.mkdir(r.dialWith(rpc.Security{Keyring: files[shop].Keyring()}, group.Status.Servers...), shop.Name, volume, "b"); !says(err, "may only read") {
		t.Errorf("a node that may only read wrote: %v", err)
	}
	if r.read(files[stranger], group, volume) == nil {
		t.Error("a node that no rule names can read")
	}
	if vice, err := rpc.Dial(t.Context(), group.Status.Servers, rpc.Security{Insecure: true}); err == nil {
		t.Error("Vice speaks plaintext", vice.Close())
	}
	r.patch(stranger.Node, fmt.Sprintf(`{"metadata":{"labels":{"kind":%q}}}`, r.id))
	kubetest.Eventually(t, func() error { return r.read(files[stranger], group, volume) })

	r.must(r.dial(group.Status.Servers...).Revoke(t.Context(), shop.Name))
	r.patch(group, fmt.Sprintf(`{"spec":{"revokedNodes":[%q]}}`, writer.Name))
	r.await(group, func() bool { return slices.Equal(group.Status.RevokedNodes, []string{writer.Name}) })
	if err := r.mkdir(open, writer.Name, volume, "c"); !errors.Is(err, protocol.ErrUnavailable) {
		t.Errorf("a revoked node wrote on its open connection: %v", err)
	}
	if _, err := writer.tryToEnrol(group); !says(err, "is revoked") {
		t.Errorf("a revoked node enrolled: %v", err)
	}
	writer.report(v1alpha1.NodeReport{})
	r.awaitReason(writer.coda, v1alpha1.ReasonRevoked)

	r.patch(group, `{"spec":{"revokedNodes":null}}`)
	r.await(group, func() bool { return len(group.Status.RevokedNodes) == 0 })
	r.must(r.read(writer.enrol(group), group, volume))
	for what, n := range map[string]*node{"the stolen certificate": writer, "one that an admin revoked at Vice": shop} {
		if err := r.read(files[n], group, volume); !says(err, "was revoked") {
			t.Errorf("%s got %v", what, err)
		}
	}
}

func TestRevocationThatViceHasNotHeardOfIsShown(t *testing.T) {
	r := newRig(t)
	group := r.createGroup(v1alpha1.VolumeStorageGroupSpec{RevokedNodes: []string{"stolen"}})
	r.awaitReason(group, v1alpha1.ReasonRevocationPending)
	r.runPods()
	r.awaitReason(group, v1alpha1.ReasonMutualTLS)
}
