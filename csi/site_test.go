package csi_test

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	authenticationv1 "k8s.io/api/authentication/v1"
	certificatesv1 "k8s.io/api/certificates/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/rand"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/util/cert"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/pki/pkitest"
	"github.com/kubecoda/kubecoda/test/kubetest"
	"github.com/kubecoda/kubecoda/test/loopback"
)

const nodeNameExtra = "authentication.kubernetes.io/node-name"

// site is a test's part of the API server: a namespace, a group and nodes, all
// with its name in theirs. It plays the operator. Its plugins have only the rights
// that config/ gives them, and tokens such as kubelet would.
type site struct {
	*kubetest.Cluster

	t      *testing.T
	name   string
	ca     pkitest.CA
	server *server
	group  *v1alpha1.VolumeStorageGroup

	mu sync.Mutex
	// sign answers a node's request.
	sign func(request []byte, node string) ([]byte, error)
}

func newSite(t *testing.T) *site {
	t.Helper()
	s := &site{Cluster: kubetest.Get(t), t: t, name: "site-" + rand.String(5), ca: pkitest.New(t)}
	s.server = startSecureServer(t, s.ca, t.TempDir(), loopback.AnyPort())
	s.group = &v1alpha1.VolumeStorageGroup{ObjectMeta: metav1.ObjectMeta{Name: s.name}}
	s.add(&corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: s.name}})
	s.add(s.group)
	s.useCA(s.ca.Authority, pki.CertificateLifetime)

	var signing sync.WaitGroup
	signing.Go(func() { wait.UntilWithContext(t.Context(), s.answerRequests, 100*time.Millisecond) })
	t.Cleanup(signing.Wait)
	return s
}

func (s *site) add(object client.Object) {
	s.t.Helper()
	must(s.t, s.Create(s.t.Context(), object))
	s.t.Cleanup(func() { must(s.t, client.IgnoreNotFound(s.Delete(context.Background(), object))) })
}

func (s *site) patch(object client.Object, patch string) {
	s.t.Helper()
	must(s.t, s.Patch(s.t.Context(), object, client.RawPatch(types.MergePatchType, []byte(patch))))
}

// useCA has a CA sign from now on.
func (s *site) useCA(ca *pki.Authority, lifetime time.Duration) {
	s.t.Helper()
	s.signWith(func(request []byte, node string) ([]byte, error) {
		return ca.Sign(request, pki.Identity{Role: pki.Node, Name: node}, lifetime)
	})
	chain, err := cert.ParseCertsPEM(ca.Files().Cert)
	must(s.t, err)
	s.group.Status.Servers = []string{s.server.addr}
	s.group.Status.CABundle, s.group.Status.Issuer = string(ca.Files().CA), hex.EncodeToString(chain[0].SubjectKeyId)
	must(s.t, s.Status().Update(s.t.Context(), s.group))
}

func (s *site) signWith(sign func(request []byte, node string) ([]byte, error)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sign = sign
}

// requests returns those for the site's group.
func (s *site) requests(ctx context.Context) ([]certificatesv1.CertificateSigningRequest, error) {
	var list certificatesv1.CertificateSigningRequestList
	err := s.List(ctx, &list)
	return slices.DeleteFunc(list.Items, func(request certificatesv1.CertificateSigningRequest) bool {
		return request.Spec.SignerName != v1alpha1.NodeSigner || request.Annotations[v1alpha1.GroupAnnotation] != s.name
	}), err
}

func (s *site) answerRequests(ctx context.Context) {
	requests, err := s.requests(ctx)
	for _, request := range requests {
		if len(request.Status.Conditions) == 0 {
			err = errors.Join(err, s.answer(ctx, &request))
		}
	}
	if err != nil && ctx.Err() == nil {
		s.t.Error("signing:", err)
	}
}

func (s *site) answer(ctx context.Context, request *certificatesv1.CertificateSigningRequest) error {
	s.mu.Lock()
	chain, refusal := s.sign(request.Spec.Request, request.Spec.Extra[nodeNameExtra][0])
	s.mu.Unlock()
	verdict := certificatesv1.CertificateSigningRequestCondition{Type: certificatesv1.CertificateApproved, Status: corev1.ConditionTrue}
	if refusal != nil {
		verdict.Type, verdict.Message = certificatesv1.CertificateDenied, refusal.Error()
	}
	request.Status.Conditions = append(request.Status.Conditions, verdict)
	err := s.SubResource("approval").Update(ctx, request)
	if err == nil && chain != nil {
		request.Status.Certificate = chain
		err = s.Status().Update(ctx, request)
	}
	return err
}

// volume makes a CodaVolume, and its volume at Vice.
func (s *site) volume(name string, access v1alpha1.Access) *v1alpha1.CodaVolume {
	s.t.Helper()
	return s.volumeAs(name, s.name+"."+name, access)
}

func (s *site) volumeAs(name, atVice string, access v1alpha1.Access) *v1alpha1.CodaVolume {
	s.t.Helper()
	volume := &v1alpha1.CodaVolume{
		ObjectMeta: metav1.ObjectMeta{Namespace: s.name, Name: name},
		Spec:       v1alpha1.CodaVolumeSpec{VolumeStorageGroup: s.name, Access: access},
	}
	s.add(volume)
	volume.Status.VolumeName = s.server.create(atVice).Name
	must(s.t, s.Status().Update(s.t.Context(), volume))
	return volume
}

// member is a node of a site.
type member struct {
	*node

	site   *site
	object *corev1.Node
	// offline is an address at which no API server answers.
	offline string
}

// join makes a node, which has yet to start. It uses no plaintext.
func (s *site) join(name string, labels map[string]string) *member {
	s.t.Helper()
	m := &member{node: newNode(s.t), site: s, object: &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: s.name + "-" + name, Labels: labels}}}
	s.add(m.object)
	pod := &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: kubetest.Namespace, Name: m.object.Name},
		Spec: corev1.PodSpec{
			NodeName: m.object.Name, ServiceAccountName: "kubecoda-node",
			SecurityContext: &corev1.PodSecurityContext{RunAsNonRoot: new(true), SeccompProfile: &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault}},
			Containers: []corev1.Container{{Name: "csi", Image: "kubecoda", SecurityContext: &corev1.SecurityContext{
				AllowPrivilegeEscalation: new(false), Capabilities: &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}},
			}}},
		},
	}
	s.add(pod)
	token := &authenticationv1.TokenRequest{Spec: authenticationv1.TokenRequestSpec{
		BoundObjectRef: &authenticationv1.BoundObjectReference{APIVersion: "v1", Kind: "Pod", Name: pod.Name},
	}}
	account := &corev1.ServiceAccount{ObjectMeta: metav1.ObjectMeta{Namespace: kubetest.Namespace, Name: "kubecoda-node"}}
	must(s.t, s.SubResource("token").Create(s.t.Context(), account, token))
	m.offline = m.args.APIServer
	m.args.Node, m.args.Token, m.args.CA, m.args.Insecure = m.object.Name, token.Status.Token, s.As("").CAData, false
	return m
}

func (m *member) startOnline() {
	m.t.Helper()
	m.args.APIServer = m.site.As("").Host
	m.start()
}

func (m *member) startOffline() {
	m.t.Helper()
	m.args.APIServer = m.offline
	m.start()
}

func keyOf(object client.Object) string { return client.ObjectKeyFromObject(object).String() }

// use gives a volume to a pod of its namespace, once the node knows it and has a certificate.
func (m *member) use(pod string, volume *v1alpha1.CodaVolume) string {
	m.t.Helper()
	m.awaitCatalog(volume, func(v catalog.Volume) bool {
		return v.Name != "" && (m.args.Insecure && v.TLSDir == "" || pki.OpenDir(v.TLSDir).Check() == nil)
	})
	req := m.inline(pod, volume.Namespace, volume.Name)
	_, err := settled(m.t, m.NodePublishVolume, req)
	must(m.t, err)
	return req.GetTargetPath()
}

// awaitCatalog waits until the disk has what ok wants, of a volume that may be missing.
func (m *member) awaitCatalog(volume *v1alpha1.CodaVolume, ok func(catalog.Volume) bool) {
	m.t.Helper()
	kubetest.Eventually(m.t, func() error {
		if got := m.catalog().Volumes()[keyOf(volume)]; !ok(got) {
			return fmt.Errorf("the catalog has %+v", got)
		}
		return nil
	})
}

func (m *member) codaNode() *v1alpha1.CodaNode {
	return &v1alpha1.CodaNode{ObjectMeta: metav1.ObjectMeta{Name: m.args.Node}}
}

// askToSync returns the error with which the node answers.
func (m *member) askToSync(request string) string {
	m.t.Helper()
	m.site.patch(m.codaNode(), fmt.Sprintf(`{"metadata": {"annotations": {%q: %q}}}`, v1alpha1.SyncAnnotation, request))
	return m.awaitReport(func(r v1alpha1.NodeReport) bool { return r.Sync != nil && r.Sync.Request == request }).Sync.Error
}

func (m *member) awaitReport(ok func(v1alpha1.NodeReport) bool) v1alpha1.NodeReport {
	m.t.Helper()
	var node *v1alpha1.CodaNode
	kubetest.Eventually(m.t, func() error {
		node = m.codaNode()
		err := m.site.Get(m.t.Context(), client.ObjectKeyFromObject(node), node)
		if err == nil && !ok(node.Status.NodeReport) {
			err = fmt.Errorf("the node reports %+v", node.Status.NodeReport)
		}
		return err
	})
	report := node.Status.NodeReport
	if node.Status.LastReport = (metav1.MicroTime{}); node.LastContact().IsZero() {
		m.t.Error("only the node's own clock tells when it has reported")
	}
	return report
}

// awaitVolume waits for a report on the node's only volume.
func (m *member) awaitVolume(ok func(v1alpha1.VolumeReport) bool) v1alpha1.NodeReport {
	m.t.Helper()
	return m.awaitReport(func(r v1alpha1.NodeReport) bool { return len(r.Volumes) == 1 && ok(r.Volumes[0]) })
}

func (m *member) tlsDir() string { return filepath.Join(m.args.StateDir, "tls", m.site.name) }
