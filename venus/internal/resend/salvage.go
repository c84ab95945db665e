package resend

import (
	"context"
	"encoding/binary"
	"fmt"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/runs"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
)

// salvages has one row: where the log ended when the cache was last salvaged.
const salvages kv.Table[changelog.Seq] = 'V'

// Salvage sends all that the cache of a lost volume has to the volume called name, and counts the
// objects. The two have no history in common, so Vice pairs their objects by path: it adds what it
// lacks, and keeps both where they differ. The log follows as one more commit of the lost history.
// It is safe to repeat.
func Salvage(ctx context.Context, vice protocol.Service, name, node string, meta *metadata.Store, blobs blob.Dir) (sent int, err error) {
	ctx = runs.PresentFixed(ctx, runs.Position{})
	target, err := vice.Volume(ctx, name)
	if err != nil {
		return 0, err
	}
	var (
		s            = source{node: node, meta: meta, blobs: blobs, mint: tree.NewMint()}
		bases, views *bundle
		end          changelog.Seq
	)
	err = meta.Read(func(c *cache.Cache) error {
		if c.Totals.Volume.ID == target.ID {
			return fmt.Errorf("Vice has volume %q again, so the node goes on by itself", name) //nolint:staticcheck // Vice is a name
		}
		bases, end = gatherBases(c, 0), c.Log.Extent().Last
		views = gatherViews(c, bases.History)
		return nil
	})
	if err == nil {
		sent, _, err = s.send(ctx, vice, target.ID, bases)
	}
	if err == nil && views != nil {
		if err = s.hashUnsent(ctx, views); err == nil {
			sent, _, err = s.send(ctx, vice, target.ID, views)
		}
	}
	if err != nil {
		return 0, err
	}
	return sent, meta.Write(func(c *cache.Cache) error {
		salvages.Put(c.Tx(), nil, end)
		return nil
	})
}

// IsSalvaged reports whether Salvage has sent all that the cache has.
func IsSalvaged(c *cache.Cache) bool {
	end, found := salvages.Get(c.Tx(), nil)
	return found && end == c.Log.Extent().Last
}

// gatherViews returns the objects as programs see them, or nil if the log is empty. The log counts
// as a run after the given history, with a stamp for each position.
func gatherViews(c *cache.Cache, history runs.History) *bundle {
	for first := range c.Log.From(0) {
		session := first.Record.ID.Session()
		log := runs.Run{ID: binary.BigEndian.Uint64(session[:]) | 1, First: history.Stamp + 1}
		stateOf := func(e *cache.Entry) tree.Object {
			if e.Local == nil {
				return e.Latest()
			}
			o := e.Local.Succeeding(e.Base, log.First+uint64(c.Log.LastOf(e.ID())))
			if e.Copy.Unsent {
				o.Ages[tree.Contents] = 0
			}
			return o
		}
		b := newBundle(protocol.Lost{History: history.With([]runs.Run{log}, log.First)})
		b.addRemoved(c, b.addChanged(c, stateOf), stateOf)
		return b
	}
	return nil
}

// hashUnsent gives the files that have unsent changes the contents that their blobs have.
func (s source) hashUnsent(ctx context.Context, b *bundle) error {
	for i := range b.Objects {
		file := &b.Objects[i].Object
		for _, held := range b.copies[file.ID] {
			if !held.Unsent {
				continue
			}
			opened, manifest, err := s.scan(ctx, held.Blob, held.Size)
			if err != nil {
				return err
			} else if opened == nil {
				return fmt.Errorf("the unsent file %q cannot be read", file.Links[0].Name)
			}
			_ = opened.Close() // it was only read
			file.Content = manifest.Root
			b.copies[file.ID] = []cache.Copy{{Blob: held.Blob, Content: manifest.Root}}
		}
	}
	return nil
}
