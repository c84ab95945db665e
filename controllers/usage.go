package controllers

import (
	"context"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

const (
	// In the long run a volume's usage is written once in usagePolls polls, which is five
	// minutes. Every node hears of each write, over a link that may be metered.
	usagePolls = 30
	// usageBurst is how many writes a volume can save up.
	usageBurst = 4

	// volumeIndex finds PersistentVolumes by their CodaVolume.
	volumeIndex = "volume"
	// maxListedClaims bounds a CodaVolume's status.
	maxListedClaims = 32
)

// usageThrottle decides when a volume's usage goes into its status. It is safe for concurrent use.
type usageThrottle struct {
	interval time.Duration

	mu      sync.Mutex
	volumes map[client.ObjectKey]*usageHistory
}

type usageHistory struct {
	last   v1alpha1.Usage
	writes *rate.Limiter
}

func newUsageThrottle(poll time.Duration) *usageThrottle {
	return &usageThrottle{interval: usagePolls * poll, volumes: map[client.ObjectKey]*usageHistory{}}
}

// next returns the usage to publish, given the published one and what a poll has found.
// Figures that are still moving leave the saved writes to those that have come to rest,
// so the end of a long upload shows at the next poll.
func (t *usageThrottle) next(key client.ObjectKey, published *v1alpha1.Usage, found protocol.Volume, now time.Time) *v1alpha1.Usage {
	t.mu.Lock()
	defer t.mu.Unlock()
	history := t.volumes[key]
	if history == nil {
		history = &usageHistory{writes: rate.NewLimiter(rate.Every(t.interval), usageBurst)}
		t.volumes[key] = history
	}
	usage := v1alpha1.Usage{Bytes: found.Bytes, Files: found.Objects - 1} // without the root
	isAtRest := usage == history.last
	history.last = usage
	if published == nil {
		return &usage
	}
	mayWrite := isAtRest || history.writes.TokensAt(now) >= usageBurst
	if usage != *published && mayWrite && history.writes.AllowN(now, 1) {
		return &usage
	}
	return published
}

func (t *usageThrottle) forget(key client.ObjectKey) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.volumes, key)
}

// volumeBehind returns the CodaVolume of a PersistentVolume, if it is one of ours.
func volumeBehind(obj client.Object) (client.ObjectKey, bool) {
	pv, _ := obj.(*corev1.PersistentVolume)
	if pv == nil || pv.Spec.CSI == nil || pv.Spec.CSI.Driver != v1alpha1.DriverName {
		return client.ObjectKey{}, false
	}
	return v1alpha1.HandleKey(pv.Spec.CSI.VolumeHandle)
}

func indexByVolume(pv client.Object) []string {
	if key, isOurs := volumeBehind(pv); isOurs {
		return []string{key.String()}
	}
	return nil
}

func requestVolumeBehind(_ context.Context, pv client.Object) []reconcile.Request {
	if key, isOurs := volumeBehind(pv); isOurs {
		return []reconcile.Request{{NamespacedName: key}}
	}
	return nil
}

// claimsOf returns the first claims that are bound to a CodaVolume, as NAMESPACE/NAME.
func (c apiClient) claimsOf(ctx context.Context, volume client.ObjectKey) (claims []string, _ error) {
	var pvs corev1.PersistentVolumeList
	if err := c.List(ctx, &pvs, client.MatchingFields{volumeIndex: volume.String()}, client.UnsafeDisableDeepCopy); err != nil {
		return nil, err
	}
	for i := range pvs.Items {
		if pv := &pvs.Items[i]; pv.Status.Phase == corev1.VolumeBound && pv.Spec.ClaimRef != nil {
			claims = append(claims, pv.Spec.ClaimRef.Namespace+"/"+pv.Spec.ClaimRef.Name)
		}
	}
	slices.Sort(claims)
	return claims[:min(len(claims), maxListedClaims)], nil
}
