package rotation

import (
	"strconv"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/kubecoda/kubecoda/internal/pki"
)

const (
	sinceAnnotation      = "kubecoda.io/ca-since"
	generationAnnotation = "kubecoda.io/ca-generation"
	suppliedAnnotation   = "kubecoda.io/ca-supplied"
)

// Load returns the state that Store has put in a Secret.
func Load(secret *corev1.Secret) (s State, err error) {
	s.CA, err = pki.LoadAuthority(pki.FromData(secret.Data))
	// One that was restored without its annotations is taken for an old CA of ours.
	s.Since, _ = time.Parse(time.RFC3339, secret.Annotations[sinceAnnotation])
	s.Generation, _ = strconv.ParseInt(secret.Annotations[generationAnnotation], 10, 64)
	s.Supplied, _ = strconv.ParseBool(secret.Annotations[suppliedAnnotation])
	return s, err
}

// Store puts s in a Secret.
func (s State) Store(secret *corev1.Secret) {
	secret.Data = s.CA.Files().Data()
	metav1.SetMetaDataAnnotation(&secret.ObjectMeta, sinceAnnotation, s.Since.UTC().Format(time.RFC3339))
	metav1.SetMetaDataAnnotation(&secret.ObjectMeta, generationAnnotation, strconv.FormatInt(s.Generation, 10))
	metav1.SetMetaDataAnnotation(&secret.ObjectMeta, suppliedAnnotation, strconv.FormatBool(s.Supplied))
}
