package fleet

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	authenticationv1 "k8s.io/api/authentication/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// operatorPatience outlasts a change of the operator's leader.
const operatorPatience = 30 * time.Second

// Reference is a way to a volume: a CodaVolume or a claim, as one namespace names it. The
// user's rights in that namespace count.
type Reference struct {
	Namespace string
	// One of these is set. Volume is NAME or NAMESPACE/NAME.
	Volume, Claim string
}

// Refer returns the Reference that a person means by NAME, NAMESPACE/NAME or pvc/NAME.
// A NAME that no CodaVolume has is taken for a claim's.
func (f *Fleet) Refer(ctx context.Context, text string) (Reference, error) {
	claim, err := f.claimIn(ctx, text)
	if err != nil || claim != "" {
		return Reference{Namespace: f.Namespace, Claim: claim}, err
	}
	key := v1alpha1.VolumeKey(f.Namespace, text)
	if key.Namespace == f.Namespace {
		return Reference{Namespace: key.Namespace, Volume: key.Name}, nil
	}
	// A user who is a stranger in the volume's namespace comes as a guest from their own.
	if err := f.api.Get(ctx, key, new(v1alpha1.CodaVolume)); !apierrors.IsForbidden(err) {
		return Reference{Namespace: key.Namespace, Volume: key.Name}, err
	}
	return Reference{Namespace: f.Namespace, Volume: key.String()}, nil
}

// refusedError is an answer that asking again would not change.
type refusedError struct{ reason string }

func (e refusedError) Error() string { return e.reason }

// request returns the operator's answer about a volume. With no certificateRequest, that only describes
// the volume. A user who sees another namespace's volume, but is refused there, asks as a guest from their own.
func (f *Fleet) request(ctx context.Context, to Reference, mode v1alpha1.AccessMode, certificateRequest []byte) (*v1alpha1.CodaAccessRequestStatus, error) {
	answer, err := f.requestIn(ctx, to, mode, certificateRequest)
	if !isRefusal(err) || to.Volume == "" || to.Namespace == f.Namespace {
		return answer, err
	}
	asGuest := Reference{Namespace: f.Namespace, Volume: v1alpha1.VolumeKey(to.Namespace, to.Volume).String()}
	answer, guestErr := f.requestIn(ctx, asGuest, mode, certificateRequest)
	if isRefusal(guestErr) && guestErr.Error() != err.Error() {
		return nil, refusedError{fmt.Sprintf("%v; and from namespace %s: %v", err, f.Namespace, guestErr)}
	}
	return answer, guestErr
}

// requestIn makes one CodaAccessRequest, in the reference's namespace.
func (f *Fleet) requestIn(ctx context.Context, to Reference, mode v1alpha1.AccessMode, certificateRequest []byte) (*v1alpha1.CodaAccessRequestStatus, error) {
	user, err := f.userName(ctx)
	if err != nil {
		return nil, err
	}
	request := &v1alpha1.CodaAccessRequest{
		ObjectMeta: metav1.ObjectMeta{Namespace: to.Namespace, GenerateName: "kubectl-"},
		Spec:       v1alpha1.CodaAccessRequestSpec{Volume: to.Volume, Claim: to.Claim, Mode: mode, User: user, Request: string(certificateRequest)},
	}
	if err := f.api.Create(ctx, request); err != nil {
		return nil, explainCreate(err, user, to.Namespace)
	}
	deadline := time.Now().Add(operatorPatience)
	for pause := 10 * time.Millisecond; !request.IsAnswered(); pause = min(pause*3/2, time.Second) {
		if time.Now().After(deadline) {
			return nil, fmt.Errorf("KubeCoda's operator has not answered within %v; see whether it runs, and what its log says", operatorPatience)
		}
		if err := sleep(ctx, pause); err != nil {
			return nil, err
		}
		if err := f.api.Get(ctx, client.ObjectKeyFromObject(request), request); err != nil {
			return nil, err
		}
	}
	if request.Status.Refusal != "" {
		return nil, refusedError{request.Status.Refusal}
	}
	return &request.Status, nil
}

// explainCreate says in the user's terms why a request was not admitted.
func explainCreate(err error, user, namespace string) error {
	_, byPolicy, isByPolicy := strings.Cut(err.Error(), "denied request: ")
	switch {
	case meta.IsNoMatchError(err):
		return refusedError{"the cluster's KubeCoda is older than this command, and lacks the CRD codaaccessrequests; upgrade it"}
	case apierrors.IsForbidden(err) && isByPolicy:
		return refusedError{byPolicy}
	case apierrors.IsForbidden(err) && strings.Contains(err.Error(), "cannot create resource"):
		return refusedError{fmt.Sprintf("%s may not use the files of volumes in namespace %s; that takes the role kubecoda-files-reader or kubecoda-files-writer there", user, namespace)}
	case apierrors.IsForbidden(err) || apierrors.IsInvalid(err) || apierrors.IsNotFound(err):
		return refusedError{err.Error()}
	}
	return err
}

func isRefusal(err error) bool { return errors.As(err, new(refusedError)) }

// userName returns who the API server takes this user to be.
func (f *Fleet) userName(ctx context.Context) (string, error) {
	if name := f.user.Load(); name != nil {
		return *name, nil
	}
	var review authenticationv1.SelfSubjectReview
	if err := f.api.Create(ctx, &review); err != nil {
		return "", fmt.Errorf("cannot learn your name at the API server: %w", err)
	}
	f.user.Store(&review.Status.UserInfo.Username)
	return review.Status.UserInfo.Username, nil
}

func sleep(ctx context.Context, pause time.Duration) error {
	select {
	case <-time.After(pause):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
