package fleet

import (
	"context"
	"errors"
	"fmt"
	"net"
	"path"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Remote is a volume at Vice, as its group's administrator sees it.
type Remote struct {
	vice *rpc.Client
	id   tree.ID
}

// AtVice calls use with a volume, which it reaches through the API server, or at
// servers if there are any. The group's admin key stays in memory.
func (f *Fleet) AtVice(ctx context.Context, volume *v1alpha1.CodaVolume, servers []string, use func(Remote) error) (err error) {
	var group v1alpha1.VolumeStorageGroup
	switch err := f.api.Get(ctx, client.ObjectKey{Name: volume.Spec.VolumeStorageGroup}, &group); {
	case err != nil:
		return err
	case group.Spec.External != nil:
		return fmt.Errorf("CodaVolume %s is kept at a hub; run this with the hub's kubeconfig", volume.Name)
	case volume.Status.VolumeName == "":
		return fmt.Errorf("CodaVolume %s is not at Vice yet; `kubectl describe` says why", volume.Name)
	}
	pod, port, err := f.memberOf(ctx, &group)
	if err != nil {
		return err
	}
	security, err := f.adminOf(ctx, &group, pod.Namespace)
	if err != nil {
		return err
	}
	if len(servers) == 0 {
		tunnel, closeTunnel := context.WithCancel(ctx)
		defer closeTunnel()
		address, err := f.forward(tunnel, pod, port)
		if err != nil {
			return fmt.Errorf("cannot reach pod %s through the API server: %w", pod, err)
		}
		servers = []string{address}
	}
	vice, err := rpc.Dial(ctx, servers, security)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, vice.Close()) }()
	found, err := vice.Volume(ctx, volume.Status.VolumeName)
	if err != nil {
		return err
	}
	return use(Remote{vice: vice, id: found.ID})
}

// memberOf returns the pod of a ready member. Its namespace is that of the Service
// with the member's address, which nobody can imitate as they could a label.
func (f *Fleet) memberOf(ctx context.Context, group *v1alpha1.VolumeStorageGroup) (pod client.ObjectKey, port string, _ error) {
	i := slices.IndexFunc(group.Status.Members, func(m v1alpha1.Member) bool { return m.Ready })
	if i < 0 {
		return pod, "", fmt.Errorf("VolumeStorageGroup %s has no member that is ready", group.Name)
	}
	member := group.Status.Members[i]
	host, port, err := net.SplitHostPort(member.Address)
	if err != nil {
		return pod, "", fmt.Errorf("member %s: %w", member.Name, err)
	}
	var services corev1.ServiceList
	if err := f.api.List(ctx, &services, client.MatchingFields{"metadata.name": member.Name}); err != nil {
		return pod, "", err
	}
	for _, service := range services.Items {
		if service.Spec.ClusterIP == host {
			return client.ObjectKeyFromObject(&service), port, nil
		}
	}
	return pod, "", fmt.Errorf("member %s has no Service at %s", member.Name, host)
}

func (f *Fleet) adminOf(ctx context.Context, group *v1alpha1.VolumeStorageGroup, namespace string) (rpc.Security, error) {
	if group.Status.CABundle == "" {
		return rpc.Security{Insecure: true}, nil
	}
	var secret corev1.Secret
	if err := f.api.Get(ctx, client.ObjectKey{Namespace: namespace, Name: group.Name + "-admin"}, &secret); err != nil {
		return rpc.Security{}, fmt.Errorf("cannot read the group's admin certificate: %w", err)
	}
	return rpc.Security{Keyring: pki.FromData(secret.Data).Keyring()}, nil
}

// Conflicts returns the volume's conflict records, oldest first.
func (r Remote) Conflicts(ctx context.Context) ([]protocol.Conflict, error) {
	return r.vice.Conflicts(ctx, r.id)
}

// KeptFiles returns the differences of a conflict about a set of changes.
func (r Remote) KeptFiles(ctx context.Context, conflict tree.ID) ([]protocol.KeptFile, error) {
	return r.vice.KeptFiles(ctx, r.id, conflict)
}

// Chunks returns the volume's chunks.
func (r Remote) Chunks() content.Store { return r.vice.Chunks(r.id) }

// Resolve closes a conflict as a person has decided.
func (r Remote) Resolve(ctx context.Context, resolution protocol.Resolution) error {
	resolution.Node = "kubectl"
	return r.vice.Resolve(ctx, r.id, resolution)
}

// Paths returns name as a path from the volume's root.
func (Remote) Paths(name string) []string { return []string{strings.TrimPrefix(path.Clean(name), "/")} }
