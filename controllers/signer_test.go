package controllers_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	certificatesv1 "k8s.io/api/certificates/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

func TestNodeEnrolsOnlyAsItself(t *testing.T) {
	r := newRigWith(t, asItIs)
	group := r.createGroup(v1alpha1.VolumeStorageGroupSpec{})
	r.awaitReason(group, v1alpha1.ReasonMutualTLS)
	a, b := r.addNode("a", nil), r.addNode("b", nil)

	request, key := r.newRequest(group.Name, b.Name)
	request.Spec.Extra = map[string]certificatesv1.ExtraValue{"authentication.kubernetes.io/node-name": {b.Name}}
	request.Spec.ExpirationSeconds = new(int32(3600))
	r.must(a.plugin.Create(t.Context(), request))
	chain, err := r.answer(request)
	r.must(err)
	id, err := pki.Files{CA: []byte(group.Status.CABundle), Cert: chain, Key: key}.Verify()
	if err != nil || id.Role != pki.Node || id.Name != a.Name || time.Until(id.Expires) > time.Hour {
		t.Errorf("asking as %s for an hour, %s got %+v (%v)", b.Name, a.Name, id, err)
	}

	for want, c := range map[string]struct {
		sender client.Client
		group  string
	}{
		"Denied: no certificate: only system:serviceaccount": {r.Client, group.Name},
		"names no node":                  {r.clientOn("", "kubecoda-node"), group.Name},
		"must name a VolumeStorageGroup": {a.plugin, ""},
	} {
		request, _ := r.newRequest(c.group, a.Name)
		r.must(c.sender.Create(t.Context(), request))
		if chain, err := r.answer(request); len(chain) > 0 || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want a refusal with %q", err, want)
		}
	}

	// While the operator is away, a person approves a request, and a Node is replaced.
	r.stopOperator()
	approved, _ := r.newRequest(group.Name, a.Name)
	r.must(r.Create(t.Context(), approved))
	approved.Status.Conditions = []certificatesv1.CertificateSigningRequestCondition{{Type: certificatesv1.CertificateApproved, Status: corev1.ConditionTrue}}
	r.must(r.SubResource("approval").Update(t.Context(), approved))
	outlived, _ := r.newRequest(group.Name, b.Name)
	r.must(b.plugin.Create(t.Context(), outlived))
	r.must(r.Delete(t.Context(), b.Node))
	r.addNode("b", nil)
	r.startOperator(asItIs)
	for want, request := range map[string]*certificatesv1.CertificateSigningRequest{"Failed": approved, "is gone": outlived} {
		if chain, err := r.answer(request); len(chain) > 0 || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want a refusal with %q", err, want)
		}
	}
}

func TestNodeWritesOnlyItsOwnCodaNode(t *testing.T) {
	r := &rig{Cluster: kubetest.Get(t), t: t, id: "policy"}
	a, b := r.addNode("a", nil), r.addNode("b", nil)
	coda := func(n *node) *v1alpha1.CodaNode {
		return &v1alpha1.CodaNode{ObjectMeta: metav1.ObjectMeta{Name: n.Name}}
	}
	refused := func(err error) error {
		if !apierrors.IsForbidden(err) || !strings.Contains(err.Error(), "only its own CodaNode") {
			return fmt.Errorf("want the policy's refusal, got %w", err)
		}
		return nil
	}
	// The API server takes a moment to load a policy.
	kubetest.Eventually(t, func() error { return refused(a.plugin.Create(t.Context(), coda(b), client.DryRunAll)) })
	r.must(a.plugin.Create(t.Context(), coda(a), client.DryRunAll))

	b.report(v1alpha1.NodeReport{})
	patch := client.RawPatch(types.MergePatchType, []byte(`{"status":{"pendingRecords":1}}`))
	r.must(b.plugin.Status().Patch(t.Context(), coda(b), patch))
	r.must(refused(a.plugin.Status().Patch(t.Context(), coda(b), patch)))
	r.must(refused(r.clientOn("", "kubecoda-node").Status().Patch(t.Context(), coda(b), patch)))
}
