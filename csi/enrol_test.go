package csi_test

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

// awaitCertificate waits for a valid one whose key is not that of old.
func (m *member) awaitCertificate(old pki.Files) (files pki.Files) {
	m.t.Helper()
	kubetest.Eventually(m.t, func() (err error) {
		if files, err = pki.Read(m.tlsDir()); err != nil {
			return err
		}
		if bytes.Equal(files.Key, old.Key) {
			return errors.New("the node has its old key")
		}
		_, err = files.Verify()
		return err
	})
	return files
}

func TestCertificatesAreRenewedUnderAPod(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	n, volume := s.join("a", nil), s.volume("data", v1alpha1.Access{})
	s.useCA(s.ca.Authority, 6*time.Second)
	n.startOnline()
	first := n.awaitCertificate(pki.Files{})
	s.useCA(s.ca.Authority, pki.CertificateLifetime)
	if id, err := first.Identity(); err != nil || id.String() != n.args.Node {
		t.Errorf("the node is %v (%v)", id, err)
	}
	target := n.use("pod", volume)

	t.Log("A certificate near its end is renewed, and so is one from an earlier CA.")
	second := n.awaitCertificate(first)
	next, err := s.ca.Rotate(pki.AuthorityLifetime)
	must(t, err)
	s.useCA(next, pki.CertificateLifetime)
	third := n.awaitCertificate(second)
	if !next.Signed(third.Cert) {
		t.Error("the new CA has not signed the certificate")
	}
	write(t, target, "rotated")
	s.server.awaitBytes(volume.Status.VolumeName, "rotated")
	id, err := third.Identity()
	must(t, err)
	n.awaitReport(func(r v1alpha1.NodeReport) bool {
		return r.CertificateExpiry != nil && !r.CertificateExpiry.After(id.Expires)
	})

	t.Log("A new bundle alone needs no new key.")
	retired, err := next.Retire()
	must(t, err)
	s.useCA(retired, pki.CertificateLifetime)
	kubetest.Eventually(t, func() error {
		files, err := pki.Read(n.tlsDir())
		if err == nil && !files.Equal(pki.Files{CA: retired.Files().CA, Cert: third.Cert, Key: third.Key}) {
			err = errors.New("the node has not changed just its bundle")
		}
		return err
	})
}

func TestExpiredNodeWorksAndEnrolsAgain(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	n, volume := s.join("ship", nil), s.volume("data", v1alpha1.Access{})
	n.startOnline()
	target := n.use("pod", volume)
	n.stop(syscall.SIGTERM)
	s.ca.Write(n.tlsDir(), pki.Identity{Role: pki.Node, Name: n.args.Node}, -90*24*time.Hour)

	t.Log("It works locally, and says why it waits.")
	n.startOffline()
	write(t, target, "months of work")
	kubetest.Eventually(t, func() error {
		status, err := control.GetStatus.Do(t.Context(), n.venus(volume.Status.VolumeName), control.None{})
		if err == nil && !strings.Contains(status.Reason, "expired") {
			err = fmt.Errorf("the reason is %q", status.Reason)
		}
		return err
	})

	t.Log("The operator denies its request, and the CodaNode says so.")
	s.signWith(func([]byte, string) ([]byte, error) { return nil, errors.New("not today") })
	n.stop(syscall.SIGTERM)
	n.startOnline()
	n.awaitVolume(func(v v1alpha1.VolumeReport) bool {
		return strings.Contains(v.Reason, "expired") && strings.Contains(v.Reason, "not today") && v.PendingRecords > 0
	})

	s.useCA(s.ca.Authority, pki.CertificateLifetime)
	s.server.awaitBytes(volume.Status.VolumeName, "months of work")
}

func TestNodeEnrolsAgainAfterARevocationThatItMissed(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	n, volume := s.join("found", nil), s.volume("data", v1alpha1.Access{})
	n.startOnline()
	target := n.use("pod", volume)
	n.stop(syscall.SIGTERM)
	must(t, s.server.admin.Revoke(t.Context(), n.args.Node))
	must(t, s.server.admin.Reinstate(t.Context(), n.args.Node))

	n.startOnline()
	write(t, target, "back again")
	s.server.awaitBytes(volume.Status.VolumeName, "back again")

	t.Log("A node that hears of its revocation gives up its key.")
	s.patch(s.group, fmt.Sprintf(`{"spec": {"revokedNodes": [%q]}}`, n.args.Node))
	kubetest.Eventually(t, func() error { return absent(filepath.Join(n.tlsDir(), pki.KeyName)) })
}

func TestEachGroupHasItsOwnCA(t *testing.T) {
	t.Parallel()
	local, hub := newSite(t), newSite(t)
	near, far := local.volume("data", v1alpha1.Access{}), hub.volume("data", v1alpha1.Access{})
	hub.useCA(hub.ca.NewSite("harbour", far.Status.VolumeName).Authority, pki.CertificateLifetime)
	n := local.join("a", nil)
	n.startOnline()

	write(t, n.use("near", near), "near")
	write(t, n.use("far", far), "far away")
	local.server.awaitBytes(near.Status.VolumeName, "near")
	hub.server.awaitBytes(far.Status.VolumeName, "far away")
}

func TestGroupWithoutCAGetsNoPlaintext(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.server = startServer(t, t.TempDir())
	s.group.Status = v1alpha1.VolumeStorageGroupStatus{Servers: []string{s.server.addr}}
	must(t, s.Status().Update(t.Context(), s.group))
	n, volume := s.join("a", nil), s.volume("data", v1alpha1.Access{})
	n.startOnline()
	n.awaitCatalog(volume, func(v catalog.Volume) bool { return v.Name != "" })
	n.wantRefusal(n.inline("pod", s.name, "data"), codes.Unavailable, "--insecure")

	n.stop(syscall.SIGTERM)
	n.args.Insecure = true
	n.startOnline()
	write(t, n.use("pod", volume), "plain")
	s.server.awaitBytes(volume.Status.VolumeName, "plain")
}
