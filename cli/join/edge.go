package join

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/util/cert"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/cli/fleet"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/vicename"
)

// Edge is a cluster that is to use a hub.
type Edge struct {
	cluster

	// group stands for the hub. It has no UID while it does not exist.
	group v1alpha1.VolumeStorageGroup
}

// OpenEdge returns a cluster in which the named VolumeStorageGroup stands for the hub, or is to.
func OpenEdge(ctx context.Context, f *fleet.Fleet, group string, options Options) (*Edge, error) {
	c, err := openCluster(ctx, f, options)
	if err != nil {
		return nil, err
	}
	e := &Edge{cluster: c}
	switch err := e.api.Get(ctx, client.ObjectKey{Name: group}, &e.group); {
	case apierrors.IsNotFound(err):
		e.group.Name, e.group.Spec.External = group, &v1alpha1.External{SecretName: group}
		return e, e.api.Create(ctx, e.group.DeepCopy(), client.DryRunAll)
	case err != nil:
		return nil, err
	case e.group.Spec.External == nil:
		return nil, fmt.Errorf("VolumeStorageGroup %s runs in this cluster; give the hub another name with --group", group)
	}
	return e, nil
}

// Check says why the cluster would not accept a hub's invitation, before the hub is changed.
func (e *Edge) Check(ctx context.Context, hub *Hub) error {
	if hub.id == e.id {
		return errors.New("the hub and the edge are the same cluster; check --context and --hub-context")
	}
	_, err := e.plan(ctx, hub.siteCA)
	return err
}

// plan returns a CodaVolume for each volume that ca names. Those that do not exist yet have no UID.
func (e *Edge) plan(ctx context.Context, ca *pki.Authority) (planned []*v1alpha1.CodaVolume, _ error) {
	site, granted := ca.Site()
	if err := ca.CheckTime(time.Now()); err != nil {
		return nil, fmt.Errorf("the invitation cannot be used: %w", err)
	}
	if err := e.checkSecret(ctx, site); err != nil {
		return nil, err
	}
	existing, err := e.fleet.Volumes(ctx)
	if err != nil {
		return nil, err
	}
	// A volume that is no longer granted would keep its nodes' changes from the hub.
	for _, volume := range existing {
		if name := volume.Status.VolumeName; volume.Spec.VolumeStorageGroup == e.group.Name && name != "" && !slices.Contains(granted, name) {
			return nil, fmt.Errorf("CodaVolume %s/%s would lose the hub's volume %s; name that with --volume too, or delete the CodaVolume first",
				volume.Namespace, volume.Name, name)
		}
	}
	for _, name := range granted {
		volume, err := e.volumeFor(name, existing)
		if err != nil {
			return nil, err
		}
		planned = append(planned, volume)
	}
	return planned, nil
}

// checkSecret refuses to replace a Secret that is not an earlier invitation for the same site.
func (e *Edge) checkSecret(ctx context.Context, site string) error {
	var secret corev1.Secret
	key := client.ObjectKey{Namespace: e.system, Name: e.group.Spec.External.SecretName}
	if err := e.api.Get(ctx, key, &secret); err != nil {
		return client.IgnoreNotFound(err)
	}
	earlier, err := fromSecret(&secret)
	if err != nil {
		return fmt.Errorf("the Secret %s is not a hub's; delete it, or choose another --group", key)
	}
	if known, _ := earlier.CA.Site(); known != site {
		return fmt.Errorf("this cluster has joined as the site %s, not as %s; if you mean to rename it, first delete the Secret %s", known, site, key)
	}
	return nil
}

// volumeFor returns the CodaVolume that stands for a volume of the hub. A new one
// has the namespace and the name that the volume has there.
func (e *Edge) volumeFor(name string, existing []v1alpha1.CodaVolume) (*v1alpha1.CodaVolume, error) {
	reference := vicename.Reference(name)
	// A hub without Kubernetes allows more names than Kubernetes does.
	key := v1alpha1.VolumeKey(e.fleet.Namespace, strings.ReplaceAll(strings.ToLower(reference), "_", "-"))
	for _, matches := range []func(v1alpha1.CodaVolume) bool{
		func(v v1alpha1.CodaVolume) bool { return v.Status.VolumeName == name },
		func(v v1alpha1.CodaVolume) bool {
			return v.Spec.ExternalName == name || v.Spec.ExternalName == reference
		},
	} {
		i := slices.IndexFunc(existing, func(v v1alpha1.CodaVolume) bool { return v.Spec.VolumeStorageGroup == e.group.Name && matches(v) })
		if i >= 0 {
			return &existing[i], nil
		}
	}
	if slices.ContainsFunc(existing, func(v v1alpha1.CodaVolume) bool { return client.ObjectKeyFromObject(&v) == key }) {
		return nil, fmt.Errorf("this cluster has another CodaVolume %s; first make one of a free name, with volumeStorageGroup: %s and externalName: %s",
			key, e.group.Name, reference)
	}
	return &v1alpha1.CodaVolume{
		ObjectMeta: metav1.ObjectMeta{Namespace: key.Namespace, Name: key.Name},
		Spec:       v1alpha1.CodaVolumeSpec{VolumeStorageGroup: e.group.Name, ExternalName: reference},
	}, nil
}

// Accept stores the invitation, and returns the CodaVolumes of its volumes, having made
// those that were missing. It does not need the hub.
func (e *Edge) Accept(ctx context.Context, invitation Invitation) ([]*v1alpha1.CodaVolume, error) {
	volumes, err := e.plan(ctx, invitation.CA)
	if err != nil {
		return nil, err
	}
	secret := invitation.Secret(e.group.Spec.External.SecretName)
	secret.Namespace = e.system
	_, err = controllerutil.CreateOrUpdate(ctx, e.api, secret, func() error {
		secret.Data = invitation.Secret(secret.Name).Data
		return nil
	})
	if err != nil {
		return nil, err
	}
	if e.group.UID == "" {
		if err := e.api.Create(ctx, &e.group); err != nil {
			return nil, err
		}
		e.say("Made the VolumeStorageGroup %s.", e.group.Name)
	}
	for _, volume := range volumes {
		if volume.UID != "" {
			continue
		}
		if err := e.api.Create(ctx, &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: volume.Namespace}}); client.IgnoreAlreadyExists(err) != nil {
			return nil, err
		}
		if err := e.api.Create(ctx, volume); err != nil {
			return nil, err
		}
		e.say("Made the CodaVolume %s.", client.ObjectKeyFromObject(volume))
	}
	return volumes, nil
}

// Await waits until the hub has answered under this invitation, and the volumes are Ready.
func (e *Edge) Await(ctx context.Context, invitation Invitation, volumes []*v1alpha1.CodaVolume) error {
	chain, err := cert.ParseCertsPEM(invitation.CA.Files().Cert)
	if err != nil {
		return err
	}
	return e.await(ctx, func() error {
		if err := e.api.Get(ctx, client.ObjectKeyFromObject(&e.group), &e.group); err != nil {
			return err
		}
		conditions := e.group.Status.Conditions
		if e.group.Status.Issuer != hex.EncodeToString(chain[0].SubjectKeyId) || !slices.Equal(e.group.Status.Servers, invitation.Servers) {
			conditions = nil // They are about an earlier invitation.
		}
		err := whyNotReady("VolumeStorageGroup "+e.group.Name, e.group.Generation, conditions)
		for _, volume := range volumes {
			if err == nil {
				err = e.checkReady(ctx, volume)
			}
		}
		return err
	})
}
