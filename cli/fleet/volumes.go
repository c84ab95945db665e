package fleet

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

const (
	// provisionerAnnotation names the driver that has made a claim's volume.
	provisionerAnnotation = "volume.kubernetes.io/storage-provisioner"
	requestsAtOnce        = 8
)

// Description is what `kubectl coda volumes` shows of a volume.
type Description struct {
	// Name is the CodaVolume's NAMESPACE/NAME. It is empty, and the summary is nil, for a
	// claim that has no volume yet or whose files the user may not read. Reason then says why.
	Name string `json:"name,omitempty"`
	// Claims are NAMESPACE/NAME.
	Claims []string `json:"claims"`
	*v1alpha1.VolumeSummary
	Reason string `json:"reason,omitempty"`

	// Reference is this user's way to it.
	Reference Reference `json:"-"`
}

// Describe returns the volume that a person means by text, without its claims. See Refer.
func (f *Fleet) Describe(ctx context.Context, text string) (Description, error) {
	reference, err := f.Refer(ctx, text)
	if err != nil {
		return Description{}, err
	}
	answer, err := f.request(ctx, reference, v1alpha1.ReadOnly, nil)
	if err != nil {
		return Description{}, err
	}
	return Description{Name: answer.Volume, VolumeSummary: answer.Summary, Reference: reference}, nil
}

// DescribeAll returns the volumes of all namespaces.
func (f *Fleet) DescribeAll(ctx context.Context) ([]Description, error) {
	return f.listVolumes(ctx, anyVolume)
}

func (f *Fleet) listVolumes(ctx context.Context, isWanted func(*v1alpha1.CodaVolume) bool, options ...client.ListOption) ([]Description, error) {
	var list v1alpha1.CodaVolumeList
	if err := f.api.List(ctx, &list, options...); err != nil {
		return nil, err
	}
	volumes := []Description{}
	for i := range list.Items {
		if v := &list.Items[i]; isWanted(v) {
			volumes = append(volumes, Description{
				Name: v.Namespace + "/" + v.Name, Claims: append([]string{}, v.Status.Claims...), VolumeSummary: v.Summary(),
				Reference: Reference{Namespace: v.Namespace, Volume: v.Name},
			})
		}
	}
	return volumes, nil
}

// DescribeNamespace returns the volumes that the user's namespace has, claims or may use, as far as the user can tell.
func (f *Fleet) DescribeNamespace(ctx context.Context) ([]Description, error) {
	isOfNamespace := func(v *v1alpha1.CodaVolume) bool { return v.NamespaceAccess(f.Namespace) != v1alpha1.NoAccess }
	volumes, err := f.listVolumes(ctx, isOfNamespace)
	if apierrors.IsForbidden(err) {
		volumes, err = f.listVolumes(ctx, isOfNamespace, client.InNamespace(f.Namespace))
	}
	if err != nil {
		return nil, err
	}
	claimed, err := f.describeClaims(ctx, volumes)
	for _, volume := range claimed {
		if i := slices.IndexFunc(volumes, func(v Description) bool { return v.Name != "" && v.Name == volume.Name }); i >= 0 {
			volumes[i].Claims = append(volumes[i].Claims, volume.Claims...)
		} else if volume.Claims != nil {
			volumes = append(volumes, volume)
		}
	}
	slices.SortStableFunc(volumes, func(a, b Description) int {
		return cmp.Or(slices.Compare(a.Claims, b.Claims), strings.Compare(a.Name, b.Name))
	})
	return volumes, err
}

// describeClaims asks the operator about the namespace's claims that known lacks. A claim's own
// CodaVolume is in KubeCoda's namespace, which few users may look into. Others' claims give a zero Description.
func (f *Fleet) describeClaims(ctx context.Context, known []Description) ([]Description, error) {
	var claims corev1.PersistentVolumeClaimList
	if err := f.api.List(ctx, &claims, client.InNamespace(f.Namespace)); err != nil {
		return nil, err
	}
	volumes := make([]Description, len(claims.Items))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(requestsAtOnce)
	for i, claim := range claims.Items {
		name, provisioner := claim.Namespace+"/"+claim.Name, claim.Annotations[provisionerAnnotation]
		isKnown := slices.ContainsFunc(known, func(v Description) bool { return slices.Contains(v.Claims, name) })
		if isKnown || provisioner != "" && provisioner != v1alpha1.DriverName {
			continue
		}
		group.Go(func() error {
			volume := Description{Claims: []string{name}, Reference: Reference{Namespace: claim.Namespace, Claim: claim.Name}}
			switch answer, err := f.request(ctx, volume.Reference, v1alpha1.ReadOnly, nil); {
			case err == nil:
				volume.Name, volume.VolumeSummary = answer.Volume, answer.Summary
			case !isRefusal(err):
				return err
			case provisioner == "": // It was bound by hand, perhaps to another driver's volume.
				return nil
			default:
				volume.Reason = err.Error()
			}
			volumes[i] = volume
			return nil
		})
	}
	return volumes, group.Wait()
}

// VolumeNames returns what the user could type for a volume, as far as the API server alone tells.
func (f *Fleet) VolumeNames(ctx context.Context) (names []string) {
	volumes, err := f.DescribeAll(ctx)
	if err != nil {
		volumes, _ = f.listVolumes(ctx, anyVolume, client.InNamespace(f.Namespace))
	}
	for _, volume := range volumes {
		names = append(names, strings.TrimPrefix(volume.Name, f.Namespace+"/"))
	}
	var claims corev1.PersistentVolumeClaimList
	_ = f.api.List(ctx, &claims, client.InNamespace(f.Namespace)) // There are then none to offer.
	for _, claim := range claims.Items {
		if claim.Annotations[provisionerAnnotation] == v1alpha1.DriverName {
			names = append(names, "pvc/"+claim.Name)
		}
	}
	return names
}

func anyVolume(*v1alpha1.CodaVolume) bool { return true }
