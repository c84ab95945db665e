package controllers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/parse"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/vicename"
)

// site is what a hub has given this cluster.
type site struct {
	ca      *pki.Authority
	servers []string
}

func loadSite(ctx context.Context, api client.Reader, namespace string, group *v1alpha1.VolumeStorageGroup) (site, error) {
	name := group.Spec.External.SecretName
	ca, data, err := loadCA(ctx, api, namespace, name)
	if err != nil {
		return site{}, err
	}
	if _, volumes := ca.Site(); len(volumes) == 0 {
		return site{}, fmt.Errorf("the CA in Secret %q is not a site's; print one at the hub with coda pki site", name)
	}
	servers, err := parse.Addresses(string(data[pki.ServersName]), parse.VicePort)
	if err == nil {
		err = rpc.CheckServers(servers)
	}
	if err != nil {
		return site{}, fmt.Errorf("the key %q of Secret %q: %w", pki.ServersName, name, err)
	}
	return site{ca, servers}, nil
}

// hubPoll is the wait before the hub is asked again, over a link that may be metered.
func hubPoll(poll time.Duration, answered bool) time.Duration {
	if answered {
		return 60 * poll
	}
	return 3 * poll
}

// followHub fills in the status of an external group, and reports whether the hub
// answers and has the revocations. What status has of the hub stays if the Secret goes
// bad: nodes need it.
func (r *groupReconciler) followHub(ctx context.Context, group *v1alpha1.VolumeStorageGroup, status *v1alpha1.VolumeStorageGroupStatus) (answered bool) {
	set := func(condition metav1.Condition) { setCondition(&status.Conditions, group.Generation, condition) }
	hub, err := loadSite(ctx, r.api, r.servers.Namespace, group)
	if err != nil {
		set(notSecured(v1alpha1.ReasonInvalidCA, "%v", err))
		set(notReady(v1alpha1.ReasonHubUnreachable, "%v", err))
		return false
	}
	status.Servers = hub.servers
	publishCA(status, hub.ca)
	name, volumes := hub.ca.Site()
	wanted := slices.Sorted(slices.Values(group.Spec.RevokedNodes))
	err = r.vice.call(ctx, group, hub.servers, func(ctx context.Context, vice *rpc.Client) error {
		answered = true
		return revokeAtHub(ctx, vice, name, wanted)
	})
	if answered {
		set(ready(v1alpha1.ReasonExternal, "the hub answers site %q, which may use %s", name, abridge(volumes)))
	} else {
		set(notReady(v1alpha1.ReasonHubUnreachable, "%v", err))
	}
	if err != nil && !slices.Equal(wanted, status.RevokedNodes) {
		set(notSecured(v1alpha1.ReasonRevocationPending, "the hub has not taken the change to revokedNodes: %v", err))
		return false
	}
	status.RevokedNodes = wanted
	set(securedBy(hub.ca))
	return answered
}

// attach is provide for a volume that a hub keeps. It names the volume in status
// without asking the hub, so that it can be declared during an outage.
func (r *volumeReconciler) attach(ctx context.Context, volume *v1alpha1.CodaVolume, group *v1alpha1.VolumeStorageGroup, status *v1alpha1.CodaVolumeStatus) (metav1.Condition, error) {
	hub, err := loadSite(ctx, r.api, r.namespace, group)
	if err != nil {
		return groupNotReady(group), nil //nolint:nilerr // The group's status has the cause.
	}
	_, granted := hub.ca.Site()
	name := grantedName(volume, granted)
	if name == "" {
		return notReady(v1alpha1.ReasonNotGranted, "the hub lets this cluster use only these volumes, and spec.externalName must name one: %s", abridge(granted)), nil
	}
	siblings, err := r.api.volumesOf(ctx, group.Name)
	if err != nil {
		return metav1.Condition{}, err
	}
	// With two, a namespace could get round the other's access rules.
	for _, other := range siblings {
		if other.UID != volume.UID && grantedName(&other, granted) == name && precedes(&other, volume) {
			status.VolumeName = ""
			return notReady(v1alpha1.ReasonNotGranted, "CodaVolume %s stands for that volume; share it through its spec.access", client.ObjectKeyFromObject(&other)), nil
		}
	}
	if err := r.api.hold(ctx, volume); err != nil {
		return metav1.Condition{}, err
	}
	status.VolumeName = name
	if readyReason(group) != v1alpha1.ReasonExternal {
		return groupNotReady(group), nil
	}
	err = r.vice.call(ctx, group, hub.servers, func(ctx context.Context, vice *rpc.Client) error {
		found, err := vice.Volume(ctx, name)
		if err == nil {
			status.Conflicts = found.Conflicts
			status.Usage = r.usage.next(client.ObjectKeyFromObject(volume), status.Usage, found, time.Now())
		}
		return err
	})
	switch {
	case errors.Is(err, protocol.ErrNoVolume) || errors.Is(err, protocol.ErrDenied):
		return notReady(v1alpha1.ReasonNotGranted, "the hub has no volume %q, or its access does not admit the whole site", name), nil
	case err != nil:
		return viceError(group, err), nil
	}
	return available(group), nil
}

// grantedName returns the one of granted that a CodaVolume stands for, if any.
// Once it has stood for one, it never moves to a successor by the same name.
func grantedName(volume *v1alpha1.CodaVolume, granted []string) string {
	i := slices.IndexFunc(granted, func(name string) bool {
		return (name == volume.Spec.ExternalName || vicename.Reference(name) == volume.Spec.ExternalName) &&
			(name == volume.Status.VolumeName || volume.Status.VolumeName == "")
	})
	if i < 0 {
		return ""
	}
	return granted[i]
}

// precedes reports whether a has more right than b to the hub's volume that both name.
func precedes(a, b *v1alpha1.CodaVolume) bool {
	if inUse := a.Status.VolumeName != ""; inUse != (b.Status.VolumeName != "") {
		return inUse
	}
	if !a.CreationTimestamp.Equal(&b.CreationTimestamp) {
		return a.CreationTimestamp.Before(&b.CreationTimestamp)
	}
	return a.UID < b.UID
}
