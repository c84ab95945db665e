package controllers_test

import (
	"bytes"
	"crypto"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/client-go/util/cert"
	"k8s.io/client-go/util/keyutil"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

func (r *rig) newCA() *pki.Authority {
	r.t.Helper()
	ca, err := pki.NewAuthority(pki.AuthorityLifetime)
	r.must(err)
	return ca
}

func (r *rig) createSecret(suffix string, data map[string][]byte) *corev1.Secret {
	r.t.Helper()
	secret := &corev1.Secret{ObjectMeta: r.child(suffix), Type: corev1.SecretTypeTLS, Data: data}
	r.create(secret)
	return secret
}

func trustedCAs(group *v1alpha1.VolumeStorageGroup) int {
	return strings.Count(group.Status.CABundle, "BEGIN CERTIFICATE")
}

// TestCAChangesWithoutARestart goes from the operator's CA to its successor and on
// to the user's, each time with a kubelet that is slow to update the members' files.
func TestCAChangesWithoutARestart(t *testing.T) {
	r := newRig(t)
	group, pods := r.servingGroup(3)
	volume, n := r.readyVolume("v"), r.addNode("a", nil)
	first, issuer := n.enrol(group), group.Status.Issuer
	// Dropping a CA closes the connections that were opened under it, so the members may hold an election.
	works := func(files pki.Files) {
		t.Helper()
		kubetest.Eventually(t, func() error { return r.read(files, group, volume) })
	}
	refused := func(files pki.Files) {
		t.Helper()
		files.CA = []byte(group.Status.CABundle)
		kubetest.Eventually(t, func() error {
			if r.read(files, group, volume) == nil {
				return errors.New("a certificate from a retired CA still works")
			}
			return nil
		})
	}

	pods.freezeSecret(true)
	r.patch(group, `{"spec":{"caGeneration":1}}`)
	r.await(group, func() bool { return group.Status.Issuer != issuer })
	second := n.enrol(group)
	chain, err := cert.ParseCertsPEM(second.Cert)
	r.must(err)
	if got := hex.EncodeToString(chain[0].AuthorityKeyId); got != group.Status.Issuer {
		t.Errorf("a new certificate is from %s, and the status says %s", got, group.Status.Issuer)
	}
	works(first)
	works(second)

	r.patch(group, `{"spec":{"caOverlapSeconds":0}}`)
	r.awaitReason(group, v1alpha1.ReasonRotatingCA)
	if trustedCAs(group) != 2 {
		t.Error("the old CA was dropped while the members had only its certificates")
	}
	pods.freezeSecret(false)
	r.await(group, func() bool { return trustedCAs(group) == 1 })
	refused(first)
	works(second)

	pods.freezeSecret(true)
	issuer, own := group.Status.Issuer, r.newCA()
	secret := r.createSecret("-own", own.Files().Data())
	r.patch(group, `{"spec":{"caGeneration":null,"caSecretName":"`+secret.Name+`"}}`)
	r.awaitReason(group, v1alpha1.ReasonRotatingCA)
	if group.Status.Issuer != issuer || trustedCAs(group) != 2 {
		t.Error("the user's CA must be trusted before it signs")
	}
	works(n.enrol(group))
	pods.freezeSecret(false)
	r.await(group, func() bool { return group.Status.CABundle == string(own.Files().CA) })
	third := n.enrol(group)
	if !own.Signed(third.Cert) {
		t.Error("the user's CA does not sign")
	}
	works(third)
	refused(second)

	r.readyVolume("after")
	r.wantEndings(pods)
}

func TestArgoCDIsToldToKeepWhatHasNoOwner(t *testing.T) {
	const option = "argocd.argoproj.io/sync-options"
	r := newRig(t)
	r.servingGroup(1)
	ca := &corev1.Secret{ObjectMeta: r.child("-vice-ca")}
	r.patch(ca, fmt.Sprintf(`{"metadata":{"annotations":{%q:null}}}`, option)) // as an older operator has left it
	for _, kept := range []client.Object{ca, &corev1.Service{ObjectMeta: r.child("-vice-0")}} {
		r.await(kept, func() bool { return strings.Contains(kept.GetAnnotations()[option], "Prune=false") })
	}
}

func TestCertificatesAreRenewedWhenDue(t *testing.T) {
	r := newRigWith(t, func(cfg *controllers.Config) { cfg.CertificateLifetime = 2 * time.Second })
	r.createGroup(v1alpha1.VolumeStorageGroupSpec{})
	secret := &corev1.Secret{ObjectMeta: r.child("-vice-tls")}
	r.await(secret, exists)
	old := pki.FromData(secret.Data)
	r.await(secret, func() bool { return !bytes.Equal(secret.Data[pki.KeyName], old.Key) })
	if !bytes.Equal(secret.Data[pki.CAName], old.CA) {
		t.Error("the CA has changed too")
	}
}

func TestUnusableCAIsReportedAndTheLastGoodOneStays(t *testing.T) {
	r := newRig(t)
	group := r.createGroup(v1alpha1.VolumeStorageGroupSpec{CASecretName: r.id + "-own"})
	r.awaitMessage(group, v1alpha1.ReasonInvalidCA, "not found")

	// A request waits for the CA.
	n := r.addNode("a", nil)
	request, _ := r.newRequest(group.Name, n.Name)
	r.must(n.plugin.Create(t.Context(), request))
	r.awaitEvent(request, "Waiting")

	own := r.newCA()
	careless := own.Files()
	careless.CA = append(careless.CA, careless.Key...)
	secret := r.createSecret("-own", careless.Data())
	r.awaitReason(group, v1alpha1.ReasonMutualTLS)
	if group.Status.CABundle != string(own.Files().CA) {
		t.Error("the status has more or less than the CA's certificate")
	}

	leaf, err := own.Issue(pki.Identity{Role: pki.Node, Name: "a"}, time.Hour)
	r.must(err)
	secret.Data = leaf.Data()
	r.must(r.Update(t.Context(), secret))
	r.awaitMessage(group, v1alpha1.ReasonInvalidCA, "not the certificate of a CA")
	if chain, err := r.answer(request); err != nil || !own.Signed(chain) {
		t.Errorf("the last good CA does not sign: %v", err)
	}

	members := &corev1.Secret{ObjectMeta: r.child("-vice-tls")}
	r.must(r.Delete(t.Context(), members))
	r.await(members, func() bool { return own.Signed(members.Data[pki.CertName]) })

	// This one is not of our making, and 25 of its 35 years are over.
	key, err := keyutil.MakeEllipticPrivateKeyPEM()
	r.must(err)
	private, err := keyutil.ParsePrivateKeyPEM(key)
	r.must(err)
	signer, _ := private.(crypto.Signer)
	aged, err := cert.NewSelfSignedCACert(cert.Config{CommonName: "aged", NotBefore: time.Now().AddDate(-25, 0, 0)}, signer)
	r.must(err)
	text, err := cert.EncodeCertificates(aged)
	r.must(err)
	secret.Data = map[string][]byte{pki.CertName: text, pki.KeyName: key}
	r.must(r.Update(t.Context(), secret))
	r.awaitMessage(group, v1alpha1.ReasonCAExpiring, aged.NotAfter.Format(time.DateOnly))
}
