package join

import (
	"context"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/cli/fleet"
	"github.com/kubecoda/kubecoda/internal/pki"
)

// Request says what a hub is to give a site.
type Request struct {
	Site    string
	Volumes []Grant
	// Servers are where the site reaches Vice. If empty, they are those of the group's external Service.
	Servers []string
	// Expose, unless empty, is the type of Service that the group is to have for other clusters.
	Expose corev1.ServiceType
	// Lifetime is that of the site's CA.
	Lifetime time.Duration
}

// Hub is a hub that has checked a request, and has changed nothing yet.
type Hub struct {
	cluster

	request Request
	group   v1alpha1.VolumeStorageGroup
	// volumes are those of request.Volumes, in order.
	volumes []*v1alpha1.CodaVolume
	siteCA  *pki.Authority
}

// OpenHub checks that the cluster can meet a request.
func OpenHub(ctx context.Context, f *fleet.Fleet, request Request, options Options) (*Hub, error) {
	if err := pki.CheckName("site", request.Site); err != nil {
		return nil, err
	}
	c, err := openCluster(ctx, f, options)
	if err != nil {
		return nil, err
	}
	h := &Hub{cluster: c, request: request}
	names, err := h.findVolumes(ctx)
	if err != nil {
		return nil, err
	}
	if err := h.findGroup(ctx); err != nil {
		return nil, err
	}
	var secret corev1.Secret
	if err := h.api.Get(ctx, client.ObjectKey{Namespace: h.system, Name: h.group.Name + "-vice-ca"}, &secret); err != nil {
		return nil, fmt.Errorf("cannot read the group's CA: %w", err)
	}
	ca, err := pki.LoadAuthority(pki.FromData(secret.Data))
	if err != nil {
		return nil, fmt.Errorf("the CA in Secret %q: %w", secret.Name, err)
	}
	h.siteCA, err = ca.NewSite(request.Site, names, request.Lifetime)
	return h, err
}

// findVolumes returns the volumes' names at Vice.
func (h *Hub) findVolumes(ctx context.Context) (names []string, _ error) {
	for _, grant := range h.request.Volumes {
		volume, err := h.fleet.Volume(ctx, grant.Volume)
		if err != nil {
			return nil, err
		}
		h.volumes = append(h.volumes, volume)
		key, group := client.ObjectKeyFromObject(volume), h.volumes[0].Spec.VolumeStorageGroup
		switch {
		case volume.Status.VolumeName == "":
			return nil, fmt.Errorf("CodaVolume %s is not at Vice yet; `kubectl describe` says why", key)
		case !volume.DeletionTimestamp.IsZero():
			return nil, fmt.Errorf("CodaVolume %s is being deleted", key)
		case volume.Spec.VolumeStorageGroup != group:
			return nil, fmt.Errorf("the volumes are in the groups %s and %s; join each group by itself, with its own --group", group, volume.Spec.VolumeStorageGroup)
		case slices.Contains(names, volume.Status.VolumeName):
			return nil, fmt.Errorf("CodaVolume %s is named twice", key)
		}
		if _, err := rulesFor(volume, h.request.Site, grant.Mode); err != nil {
			return nil, err
		}
		names = append(names, volume.Status.VolumeName)
	}
	return names, nil
}

func (h *Hub) findGroup(ctx context.Context) error {
	name := h.volumes[0].Spec.VolumeStorageGroup
	switch err := h.api.Get(ctx, client.ObjectKey{Name: name}, &h.group); {
	case err != nil:
		return err
	case h.group.Spec.External != nil:
		return fmt.Errorf("VolumeStorageGroup %s is itself kept at a hub; use that hub's kubeconfig", name)
	case h.group.Status.CABundle == "":
		return fmt.Errorf("VolumeStorageGroup %s has no CA, and so cannot tell a site's nodes from others", name)
	case slices.Contains(h.group.Spec.RevokedNodes, everyNodeOf(h.request.Site)):
		return fmt.Errorf("VolumeStorageGroup %s revokes the site; first take %s from its revokedNodes", name, everyNodeOf(h.request.Site))
	case h.group.Spec.Expose != nil && h.request.Expose != "" && h.group.Spec.Expose.Type != h.request.Expose:
		return fmt.Errorf("VolumeStorageGroup %s has a Service of type %s, which other sites may use; leave out --expose", name, h.group.Spec.Expose.Type)
	case h.group.Spec.Expose == nil && h.request.Expose == "" && len(h.request.Servers) == 0:
		return fmt.Errorf("other clusters cannot reach VolumeStorageGroup %s; give --expose LoadBalancer or --expose NodePort, "+
			"or --server HOST:PORT if you have made a route to it", name)
	}
	return nil
}

// Invite lets the site in, and returns once Vice knows that.
func (h *Hub) Invite(ctx context.Context) (Invitation, error) {
	servers, err := h.expose(ctx)
	if err != nil {
		return Invitation{}, err
	}
	for i, volume := range h.volumes {
		if err := h.admit(ctx, volume, h.request.Volumes[i].Mode); err != nil {
			return Invitation{}, err
		}
	}
	return Invitation{CA: h.siteCA, Servers: servers}, nil
}

func (h *Hub) admit(ctx context.Context, volume *v1alpha1.CodaVolume, mode v1alpha1.AccessMode) error {
	key, site := client.ObjectKeyFromObject(volume), h.request.Site
	err := retry.RetryOnConflict(retry.DefaultBackoff, func() error {
		if err := h.api.Get(ctx, key, volume); err != nil {
			return err
		}
		rules, err := rulesFor(volume, site, mode)
		if rules == nil {
			return err
		}
		patch := client.MergeFromWithOptions(volume.DeepCopy(), client.MergeFromWithOptimisticLock{})
		volume.Spec.Access.Nodes = rules
		if err := h.api.Patch(ctx, volume, patch); err != nil {
			return err
		}
		h.say("The hub's CodaVolume %s now has %s as %s in spec.access.nodes.", key, everyNodeOf(site), accessOf(volume, site))
		return nil
	})
	if err != nil {
		return err
	}
	// Until Vice has the rule, a site that is to be read-only may be able to write.
	return h.await(ctx, func() error { return h.checkReady(ctx, volume) })
}
