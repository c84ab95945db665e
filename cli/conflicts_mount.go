package cli

import (
	"context"
	"fmt"
	"path"
	"path/filepath"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// mountedConflicts is the conflictSource of a mount.
type mountedConflicts struct{ *control.Client }

func (m mountedConflicts) Conflicts(ctx context.Context) ([]protocol.Conflict, error) {
	return control.ListConflicts.Do(ctx, m.Client, control.None{})
}

func (m mountedConflicts) KeptFiles(ctx context.Context, conflict tree.ID) ([]protocol.KeptFile, error) {
	return control.ListKeptFiles.Do(ctx, m.Client, conflict)
}

func (m mountedConflicts) Resolve(ctx context.Context, resolution protocol.Resolution) error {
	// Edits to the kept copy that are still on this node belong to the local side.
	status, err := control.GetStatus.Do(ctx, m.Client, control.None{})
	if err != nil {
		return err
	}
	if status.HeldFiles > 0 {
		return fmt.Errorf("this node must first send its changes, and cannot: %s; see to that, or resolve on another node", status.Reason)
	}
	if err := syncWithin(ctx, m.Client, syncTimeout); err != nil {
		return err
	}
	_, err = control.Resolve.Do(ctx, m.Client, resolution)
	return err
}

func (m mountedConflicts) Paths(name string) []string {
	paths := []string{path.Join(m.Path, name), path.Clean(name)}
	if there, err := control.Locate(filepath.Dir(name)); err == nil && there.Volume == m.Volume {
		paths = append(paths, path.Join(there.Path, filepath.Base(name)))
	}
	return paths
}
