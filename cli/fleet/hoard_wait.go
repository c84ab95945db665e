package fleet

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/wait"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// Profile returns a HoardProfile of the namespace.
func (f *Fleet) Profile(ctx context.Context, name string) (*v1alpha1.HoardProfile, error) {
	profile := new(v1alpha1.HoardProfile)
	err := f.api.Get(ctx, client.ObjectKey{Namespace: f.Namespace, Name: name}, profile)
	if apierrors.IsNotFound(err) {
		err = fmt.Errorf("namespace %s has no HoardProfile %q; `kubectl coda hoard list` shows them all", f.Namespace, name)
	}
	return profile, err
}

// SyncWriters returns once Vice has what pods have written to a profile's volume, as far as
// the nodes' reports tell of such writes. It gives up at the deadline.
func (f *Fleet) SyncWriters(ctx context.Context, profile *v1alpha1.HoardProfile, deadline time.Time) error {
	reference, volume := referenceOf(profile), profile.VolumeKey()
	if volume.Name == "" { // The operator has yet to follow the claim.
		var err error
		if volume, err = f.locate(ctx, reference); err != nil {
			return err
		}
	}
	var nodes v1alpha1.CodaNodeList
	if err := f.api.List(ctx, &nodes); err != nil {
		return err
	}
	const mostAtOnce = 16
	asking, ctx := errgroup.WithContext(ctx)
	asking.SetLimit(mostAtOnce)
	for i := range nodes.Items {
		node := &nodes.Items[i]
		at := slices.IndexFunc(node.Status.Volumes, func(v v1alpha1.VolumeReport) bool { return v.Name == volume.String() })
		if at < 0 {
			continue
		}
		state := node.Status.Volumes[at]
		isCutOff := node.IsSilent(time.Now()) || state.Link == v1alpha1.LinkDisconnected
		switch {
		case isCutOff && state.PendingRecords > 0:
			asking.Go(func() error { return fmt.Errorf("node %s is cut off, and has changes that Vice lacks", node.Name) })
		case !isCutOff && (state.Writable || state.PendingRecords > 0):
			asking.Go(func() error { return f.syncWriter(ctx, node.Name, deadline) })
		}
	}
	return asking.Wait()
}

func (f *Fleet) syncWriter(ctx context.Context, node string, deadline time.Time) error {
	switch answer, err := f.Sync(ctx, node, time.Until(deadline)); {
	case err != nil:
		return err
	case !answer.Answered:
		return fmt.Errorf("node %s has not sent its changes in time", node)
	case answer.Error != "":
		return fmt.Errorf("node %s cannot send its changes: %s", node, answer.Error)
	}
	return nil
}

// AwaitHoard has a profile's nodes ask Vice for the volume's present version, and waits until
// they all have that, or until the deadline. It tells progress of each new message of the
// condition Hoarded, and returns the last.
func (f *Fleet) AwaitHoard(ctx context.Context, profile *v1alpha1.HoardProfile, deadline time.Time, progress func(string)) (string, error) {
	refresh := fmt.Appendf(nil, `{"spec":{"refresh":%q}}`, rand.Text())
	if err := f.api.Patch(ctx, profile, client.RawPatch(types.MergePatchType, refresh)); err != nil {
		return "", err
	}
	message := "the operator has not answered"
	err := wait.PollUntilContextTimeout(ctx, 250*time.Millisecond, time.Until(deadline), false, func(context.Context) (bool, error) {
		latest, err := f.Profile(ctx, profile.Name)
		if err != nil {
			return false, err
		}
		hoarded := meta.FindStatusCondition(latest.Status.Conditions, v1alpha1.ConditionHoarded)
		if hoarded == nil || hoarded.ObservedGeneration < profile.Generation {
			return false, nil
		}
		isNew := hoarded.Message != message
		message = hoarded.Message
		switch {
		case hoarded.Reason == v1alpha1.ReasonInvalidEntries || hoarded.Reason == v1alpha1.ReasonAccessDenied:
			return false, errors.New(message)
		case isNew && hoarded.Status != metav1.ConditionTrue:
			progress(message)
		}
		return hoarded.Status == metav1.ConditionTrue, nil
	})
	if wait.Interrupted(err) && ctx.Err() == nil {
		err = fmt.Errorf("the time is up: %s", message)
	}
	return message, err
}
