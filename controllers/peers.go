package controllers

import (
	"cmp"
	"context"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// maxCell is a node and as many peers as its CodaNode has room for.
const maxCell = 17

// peersOf returns the nodes that one shares contents with. Those that are silent
// stay: when a site's uplink is down, all are, and they need each other most.
func (r *nodeReconciler) peersOf(ctx context.Context, node *v1alpha1.CodaNode, machine *corev1.Node, groups []v1alpha1.VolumeStorageGroup) (peers []v1alpha1.Peer, err error) {
	site := machine.Labels[r.siteLabel]
	if site == "" {
		return nil, nil
	}
	shared := r.sharedVolumes(ctx, node, machine, groups)
	if len(shared) == 0 {
		return nil, nil
	}
	var machines corev1.NodeList
	if err := r.api.List(ctx, &machines, client.MatchingFields{siteIndex: site}, client.UnsafeDisableDeepCopy); err != nil {
		return nil, err
	}
	for _, other := range cellOf(machines.Items, node.Name) {
		var neighbour v1alpha1.CodaNode
		if err := r.api.Get(ctx, client.ObjectKey{Name: other.Name}, &neighbour, client.UnsafeDisableDeepCopy); client.IgnoreNotFound(err) != nil {
			return nil, err
		}
		if other.Name == node.Name || neighbour.Status.PeerAddress == "" {
			continue
		}
		both := slices.DeleteFunc(r.sharedVolumes(ctx, &neighbour, other, groups), func(name string) bool { return !slices.Contains(shared, name) })
		if len(both) > 0 {
			peers = append(peers, v1alpha1.Peer{Name: other.Name, Address: neighbour.Status.PeerAddress, Volumes: both})
		}
	}
	return peers, nil
}

// sharedVolumes returns the names at Vice of the volumes that a node has, may read,
// and may share.
func (r *nodeReconciler) sharedVolumes(ctx context.Context, node *v1alpha1.CodaNode, machine *corev1.Node, groups []v1alpha1.VolumeStorageGroup) (names []string) {
	for _, report := range node.Status.Volumes {
		var volume v1alpha1.CodaVolume
		if r.api.Get(ctx, v1alpha1.VolumeKey("", report.Name), &volume, client.UnsafeDisableDeepCopy) != nil {
			continue
		}
		group := named(groups, volume.Spec.VolumeStorageGroup)
		if group != nil && !isRevoked(group, node.Name) && report.VolumeName == volume.Status.VolumeName &&
			allowsPeerFetch(volume.Spec) && volume.NodeAccess(node.Name, machine.Labels) != v1alpha1.NoAccess {
			names = append(names, report.VolumeName)
		}
	}
	slices.Sort(names)
	return names
}

// cellOf cuts a site into cells of about one size, and returns that of a node. So
// a node's peers have it as theirs, and all can agree on who fetches what.
func cellOf(site []corev1.Node, node string) (cell []*corev1.Node) {
	sorted := make([]*corev1.Node, len(site))
	for i := range site {
		sorted[i] = &site[i]
	}
	slices.SortFunc(sorted, func(a, b *corev1.Node) int { return cmp.Compare(a.Name, b.Name) })
	own := slices.IndexFunc(sorted, func(n *corev1.Node) bool { return n.Name == node })
	cells := (len(site) + maxCell - 1) / maxCell
	for i, other := range sorted {
		if own >= 0 && i*cells/len(site) == own*cells/len(site) {
			cell = append(cell, other)
		}
	}
	return cell
}
