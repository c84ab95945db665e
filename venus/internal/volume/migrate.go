package volume

import (
	"io"

	"github.com/kubecoda/kubecoda/internal/tarexport"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
)

// migrate brings a volume in format 1 up to date.
func (v *Volume) migrate(hasRebooted bool) error {
	if hasRebooted {
		if err := v.archiveRewrites(); err != nil {
			return err
		}
	}
	return v.meta.Update(func(c *cache.Cache) error {
		c.Migrate(hasRebooted, func(number uint64) (int64, bool) {
			state, err := v.config.Blobs.State(number)
			return state.Bytes, err == nil
		})
		return nil
	})
}

// archiveRewrites saves the rewrites that the migration is about to undo. In format 1 a program
// could finish one while no Venus ran, and after a reboot nothing tells whether it has.
func (v *Volume) archiveRewrites() error {
	var ids []tree.ID
	err := v.meta.View(func(c *cache.Cache) error {
		for _, node := range c.Writing() {
			mark, _ := c.Mark(node)
			if e := c.ByNode(node); e != nil && mark.Previous != 0 {
				if state, err := v.config.Blobs.State(e.Copy.Blob); err == nil && state.Size > 0 {
					ids = append(ids, e.ID())
				}
			}
		}
		return nil
	})
	if err != nil || len(ids) == 0 {
		return err
	}
	archive, err := v.config.Archive(func(w io.Writer) error { return v.exportAll(tarexport.NewWriter(w), ids) })
	if err == nil {
		v.config.Logger.Warn("files were being rewritten when the machine stopped, so they keep their old versions", "files", len(ids), "newVersions", archive)
	}
	return err
}
