package agent

import (
	"cmp"
	"slices"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/csi/internal/enrol"
	"github.com/kubecoda/kubecoda/csi/internal/report"
	"github.com/kubecoda/kubecoda/csi/internal/takeover"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
)

// View is what the cluster asks of one node.
type View struct {
	Volumes catalog.Volumes
	// Groups are those that have a CA, by name.
	Groups   map[string]enrol.Group
	Standing takeover.Standing
}

// objects are all that the API server has, and the labels and standing of this node.
type objects struct {
	labels   map[string]string
	groups   []v1alpha1.VolumeStorageGroup
	volumes  []v1alpha1.CodaVolume
	profiles []v1alpha1.HoardProfile
	standing takeover.Standing
}

// view has the volumes that exist at Vice, Ready or not: a node that has one in
// its cache does not need the servers.
func (cfg Config) view(all objects) View {
	view := View{Volumes: make(catalog.Volumes), Groups: make(map[string]enrol.Group), Standing: all.standing}
	servers := make(map[string][]string)
	for _, group := range all.groups {
		servers[group.Name] = group.Status.Servers
		if group.Status.CABundle != "" {
			view.Groups[group.Name] = enrol.Group{
				CA: group.Status.CABundle, Issuer: group.Status.Issuer,
				Revoked: slices.Contains(group.Spec.RevokedNodes, cfg.Node),
			}
		}
	}
	profiles := make(map[string][]*v1alpha1.HoardProfile)
	for i := range all.profiles {
		key := all.profiles[i].VolumeKey().String()
		profiles[key] = append(profiles[key], &all.profiles[i])
	}

	for _, item := range all.volumes {
		key, name, group := item.Namespace+"/"+item.Name, item.Status.VolumeName, item.Spec.VolumeStorageGroup
		if name == "" {
			continue
		}
		volume := catalog.Volume{
			Place:      catalog.Place{Name: name, Group: group, Servers: servers[group]},
			Node:       item.NodeAccess(cfg.Node, all.labels),
			Namespaces: namespaces(&item),
			Deleting:   !item.DeletionTimestamp.IsZero(),
			Profiles:   cfg.hoard(&item, profiles[key], all.labels),
		}
		if _, hasCA := view.Groups[group]; hasCA || !cfg.Insecure {
			volume.TLSDir = cfg.TLSDir(group)
		}
		view.Volumes[key] = volume
	}
	return view
}

func namespaces(volume *v1alpha1.CodaVolume) map[string]v1alpha1.AccessMode {
	modes := map[string]v1alpha1.AccessMode{volume.Namespace: volume.NamespaceAccess(volume.Namespace)}
	for _, rule := range volume.Spec.Access.Namespaces {
		modes[rule.Name] = volume.NamespaceAccess(rule.Name)
	}
	return modes
}

// hoard returns those of a volume's profiles that apply to this node.
func (cfg Config) hoard(volume *v1alpha1.CodaVolume, profiles []*v1alpha1.HoardProfile, labels map[string]string) (hoard []hoardspec.Profile) {
	for _, p := range profiles {
		if !p.DeletionTimestamp.IsZero() || !p.AppliesTo(volume, cfg.Node, labels) {
			continue
		}
		profile := hoardspec.Profile{Name: p.Namespace + "/" + p.Name, Revision: report.Revision(p), Scale: int(p.Spec.Scale)}
		for _, e := range p.Spec.Entries {
			profile.Entries = append(profile.Entries, hoardspec.Entry{
				Path: e.Path, Priority: int(e.Priority), Reach: hoardspec.Reach(e.Reach), Static: e.Static, Include: e.Include, Exclude: e.Exclude,
			})
		}
		hoard = append(hoard, profile)
	}
	slices.SortFunc(hoard, func(a, b hoardspec.Profile) int { return cmp.Compare(a.Name, b.Name) })
	return hoard
}
