package enrol

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	certificatesv1 "k8s.io/api/certificates/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/util/certificate/csr"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/pki"
)

const (
	sendTimeout = time.Minute
	// answerTimeout is long, so that requests do not pile up while the operator is down.
	answerTimeout = time.Hour
)

// request makes a key, and waits until the operator has signed it for a group.
func (e *Enroller) request(ctx context.Context, group string) (files pki.Files, err error) {
	request := &certificatesv1.CertificateSigningRequest{
		ObjectMeta: metav1.ObjectMeta{
			GenerateName: fmt.Sprintf("kubecoda-%.200s-", strings.ReplaceAll(e.config.Node, ".", "-")),
			Annotations:  map[string]string{v1alpha1.GroupAnnotation: group},
		},
		Spec: certificatesv1.CertificateSigningRequestSpec{
			SignerName: v1alpha1.NodeSigner,
			Usages:     []certificatesv1.KeyUsage{certificatesv1.UsageDigitalSignature, certificatesv1.UsageClientAuth, certificatesv1.UsageServerAuth},
		},
	}
	if files.Key, request.Spec.Request, err = pki.NewRequest(fmt.Sprintf("%.64s", e.config.Node)); err != nil {
		return files, err
	}
	sending, cancel := context.WithTimeout(ctx, sendTimeout)
	defer cancel()
	request, err = e.config.Kubernetes.CertificatesV1().CertificateSigningRequests().Create(sending, request, metav1.CreateOptions{})
	if err != nil {
		return files, fmt.Errorf("asking the API server: %w", err)
	}

	waiting, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	files.Cert, err = csr.WaitForCertificate(waiting, e.config.Kubernetes, request.Name, request.UID)
	if wait.Interrupted(err) {
		err = errors.New("the operator has not answered this node's request")
	}
	return files, err
}
