package sharing

import (
	"context"
	"time"

	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// mappingPatience is how long a commit waits for a kernel that may be waiting for the commit.
const mappingPatience = 100 * time.Millisecond

// Commit is the volume's Commit, with what programs have written through mappings.
func (g *Gate) Commit(ctx context.Context, isWanted func(*cache.Cache, volume.Node) bool) error {
	g.flushMappings(ctx)
	return g.volume.Commit(ctx, isWanted)
}

// NoteMappedWrite says that the kernel has passed on pages of a mapping.
func (g *Gate) NoteMappedWrite() { g.mappedWrites.Add(1) }

// flushMappings waits for as long as the kernel keeps passing on pages. It gives up sooner while
// a call is at the gate, since that call may hold a lock that the kernel needs, and may itself be
// waiting for the commit. What the kernel has yet to pass on then goes later.
func (g *Gate) flushMappings(ctx context.Context) {
	wait, progressed := g.volume.FlushMappings, time.Now()
	for {
		writes := g.mappedWrites.Load()
		patient, cancel := context.WithTimeout(ctx, mappingPatience)
		err := wait(patient)
		cancel()
		switch {
		case err == nil || ctx.Err() != nil:
			return
		case g.mappedWrites.Load() != writes:
			progressed = time.Now()
		case g.entering.Load() > 0 || time.Since(progressed) > settlePatience:
			return
		}
		wait = g.volume.Mount.Settle
	}
}
