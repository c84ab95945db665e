package controllers_test

import (
	"encoding/json"
	"fmt"
	"time"

	authenticationv1 "k8s.io/api/authentication/v1"
	certificatesv1 "k8s.io/api/certificates/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/rand"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

// node plays a Node and its plugin, which has a real token of a pod on that Node.
type node struct {
	*corev1.Node

	r      *rig
	plugin client.Client
	coda   *v1alpha1.CodaNode
}

func (r *rig) addNode(name string, labels map[string]string) *node {
	r.t.Helper()
	n := &node{r: r, Node: &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: r.id + "-" + name, Labels: labels}}}
	r.create(n.Node)
	n.plugin = r.clientOn(n.Name, "kubecoda-node")
	return n
}

// clientOn returns the client of a pod on a node, or of none if node is empty.
func (r *rig) clientOn(node, account string) client.Client {
	r.t.Helper()
	var token authenticationv1.TokenRequest
	if node != "" {
		pod := r.newPod(kubetest.Namespace, node)
		pod.Spec.ServiceAccountName = account
		r.create(pod)
		token.Spec.BoundObjectRef = &authenticationv1.BoundObjectReference{APIVersion: "v1", Kind: "Pod", Name: pod.Name, UID: pod.UID}
	}
	holder := &corev1.ServiceAccount{ObjectMeta: metav1.ObjectMeta{Namespace: kubetest.Namespace, Name: account}}
	r.must(r.SubResource("token").Create(r.t.Context(), holder, &token))
	c, err := client.New(r.WithToken(token.Status.Token), client.Options{Scheme: r.Scheme(), Mapper: r.RESTMapper()})
	r.must(err)
	return c
}

func (r *rig) newPod(namespace, node string) *corev1.Pod {
	return &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: r.id + "-" + rand.String(5)},
		Spec: corev1.PodSpec{NodeName: node, Containers: []corev1.Container{{Name: "c", Image: "i", SecurityContext: &corev1.SecurityContext{
			RunAsNonRoot: new(true), AllowPrivilegeEscalation: new(false),
			Capabilities:   &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}},
			SeccompProfile: &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault},
		}}}},
	}
}

// nodesTime is the time by the nodes' clocks, which are decades behind.
func nodesTime() time.Time { return time.Now().AddDate(-25, 0, 0) }

// report replaces the node's report.
func (n *node) report(report v1alpha1.NodeReport) {
	n.r.t.Helper()
	if n.coda == nil {
		n.coda = &v1alpha1.CodaNode{ObjectMeta: metav1.ObjectMeta{Name: n.Name}}
		n.r.create(n.coda)
	}
	report.LastReport = metav1.NewMicroTime(nodesTime())
	patch, err := json.Marshal(map[string]any{
		"apiVersion": v1alpha1.GroupVersion.String(), "kind": "CodaNode", "metadata": map[string]string{"name": n.Name}, "status": report,
	})
	n.r.must(err)
	n.r.must(n.r.Status().Patch(n.r.t.Context(), n.coda, client.RawPatch(types.ApplyPatchType, patch), client.FieldOwner("plugin")))
}

// uses reports that the node has one volume, in the given state.
func (n *node) uses(volume *v1alpha1.CodaVolume, state v1alpha1.VolumeReport) {
	n.r.t.Helper()
	state.Name, state.VolumeName = volume.Namespace+"/"+volume.Name, volume.Status.VolumeName
	n.report(v1alpha1.NodeReport{Volumes: []v1alpha1.VolumeReport{state}, Backlog: state.Backlog, PeerAddress: n.Name + ":1"})
}

// setReady plays kubelet and the controller that notices its absence.
func (n *node) setReady(status corev1.ConditionStatus) {
	n.r.t.Helper()
	before := n.DeepCopy() // The operator may have labelled the Node since.
	n.Status.Conditions = []corev1.NodeCondition{{Type: corev1.NodeReady, Status: status, LastTransitionTime: metav1.Now()}}
	n.r.must(n.r.Status().Patch(n.r.t.Context(), n.Node, client.MergeFrom(before)))
}

func (r *rig) newRequest(group, name string) (*certificatesv1.CertificateSigningRequest, pki.Key) {
	r.t.Helper()
	key, request, err := pki.NewRequest(name)
	r.must(err)
	return &certificatesv1.CertificateSigningRequest{
		ObjectMeta: metav1.ObjectMeta{GenerateName: r.id, Annotations: map[string]string{v1alpha1.GroupAnnotation: group}},
		Spec: certificatesv1.CertificateSigningRequestSpec{
			SignerName: v1alpha1.NodeSigner, Request: request, Usages: []certificatesv1.KeyUsage{certificatesv1.UsageClientAuth},
		},
	}, key
}

// answer waits for the operator's answer to a request: a chain, or why there is none.
func (r *rig) answer(request *certificatesv1.CertificateSigningRequest) (chain []byte, err error) {
	r.t.Helper()
	r.await(request, func() bool {
		for _, condition := range request.Status.Conditions {
			if condition.Type != certificatesv1.CertificateApproved {
				err = fmt.Errorf("%s: %s", condition.Type, condition.Message)
			}
		}
		return err != nil || len(request.Status.Certificate) > 0
	})
	return request.Status.Certificate, err
}

func (n *node) tryToEnrol(group *v1alpha1.VolumeStorageGroup) (pki.Files, error) {
	n.r.t.Helper()
	request, key := n.r.newRequest(group.Name, n.Name)
	n.r.must(n.plugin.Create(n.r.t.Context(), request))
	chain, err := n.r.answer(request)
	return pki.Files{CA: []byte(group.Status.CABundle), Cert: chain, Key: key}, err
}

func (n *node) enrol(group *v1alpha1.VolumeStorageGroup) pki.Files {
	n.r.t.Helper()
	files, err := n.tryToEnrol(group)
	n.r.must(err)
	return files
}

// read asks about a volume on a new connection, as the holder of files.
func (r *rig) read(files pki.Files, group *v1alpha1.VolumeStorageGroup, volume *v1alpha1.CodaVolume) error {
	vice, err := rpc.Dial(r.t.Context(), group.Status.Servers, rpc.Security{Keyring: files.Keyring()})
	if err != nil {
		return err
	}
	defer vice.Close()
	_, err = vice.Volume(r.t.Context(), volume.Status.VolumeName)
	return err
}

// declaredVolume returns a volume that has a name, on a group with no servers.
func (r *rig) declaredVolume(name string) *v1alpha1.CodaVolume {
	r.t.Helper()
	volume := r.createVolume(name, v1alpha1.CodaVolumeSpec{})
	patch := fmt.Appendf(nil, `{"status":{"volumeName":%q}}`, volume.UID)
	r.must(r.Status().Patch(r.t.Context(), volume, client.RawPatch(types.MergePatchType, patch)))
	return volume
}
