package publisher

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/kubecoda/kubecoda/csi/internal/statefile"
)

// maxGroups is how many fsGroups of a volume are remembered beyond those of its present pods.
// The kernel reads an ACL of at most one page, which holds about 500.
const maxGroups = 128

// admitGroup opens a mounted volume to the fsGroup of pub. The caller holds the volume's lock.
//
// A volume's groups are kept on the disk. Otherwise the pod that is first to start after a
// reboot, or that runs while another is replaced, would get the other's files.
func (p *Publisher) admitGroup(ctx context.Context, pub publication) error {
	if !pub.Pod.HasGroup {
		return nil
	}
	var known []uint32
	if err := statefile.Read(p.groupsPath(pub.Volume.Name), &known); err != nil && !errors.Is(err, fs.ErrNotExist) {
		p.log.Warn("A volume keeps only the fsGroups of its present pods", "volume", pub.Volume.Name, "error", err)
	}
	pods := slices.DeleteFunc(p.ledger.all(), func(other publication) bool {
		return other.Volume.Name != pub.Volume.Name || other.Target == pub.Target || !other.Pod.HasGroup
	})
	groups := nextGroups(known, pods, pub)
	if !slices.Equal(groups, known) {
		if err := statefile.Write(p.groupsPath(pub.Volume.Name), groups); err != nil {
			return err
		}
	}
	return p.venus.SetGroups(ctx, pub.Volume.Name, groups)
}

// nextGroups returns a volume's groups once newcomer has it beside pods. All of them have an fsGroup.
func nextGroups(known []uint32, pods []publication, newcomer publication) []uint32 {
	all := append(slices.Clip(pods), newcomer)
	canWrite := func(pub publication) bool { return !pub.Options.ReadOnly }
	switch {
	case len(known) == 0 && !slices.ContainsFunc(all, canWrite):
		return nil // As kubelet does, it opens nothing for a pod that only reads.
	case len(known) == 1 && len(pods) == 0 && canWrite(newcomer):
		return []uint32{newcomer.Pod.Group} // If that is another, the one workload has changed its fsGroup, and keeps its files.
	}
	groups := slices.Clone(known)
	if len(groups) >= maxGroups {
		groups = nil
	}
	for _, pub := range all {
		if !slices.Contains(groups, pub.Pod.Group) {
			groups = append(groups, pub.Pod.Group)
		}
	}
	return groups
}

func (p *Publisher) groupsPath(volume string) string {
	return filepath.Join(p.groupsDir, volume+".json")
}

func (p *Publisher) forgetGroups(volume string) error {
	if err := os.Remove(p.groupsPath(volume)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
