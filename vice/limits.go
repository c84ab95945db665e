package vice

import (
	"context"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/keepalive"

	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/vice/internal/admission"
)

// newGates gives each kind of call a lane, so that slow uploads hold up no commit
// and no fetch. Least bounds how many run at once, which would keep Raft from the
// processors. No client can fill a lane alone.
func newGates() rpc.Gates {
	lane := func(limits admission.Limits) rpc.Gate { return admission.NewLane(limits).Enter }
	// counted is a lane in which every call is the same size.
	counted := func(total, perClient int64) rpc.Gate {
		enter := lane(admission.Limits{Total: total, PerClient: perClient, Least: 1, Waiting: 1 << 14})
		return func(ctx context.Context, client string, _ int64) (func(), error) { return enter(ctx, client, 1) }
	}
	return rpc.Gates{
		Uploads: lane(admission.Limits{Total: 128 << 20, PerClient: 8<<20 + 512<<10, Least: 512 << 10, Waiting: 2048}),
		// A batch takes many times its size once decoded.
		Batches: lane(admission.Limits{Total: rpc.MaxMessage + 8<<20, PerClient: 4 << 20, Least: 512 << 10, Waiting: 2048}),
		// A fetch holds a reply or two of 256 KiB, for as long as its reader takes.
		Fetches: counted(1024, 32),
		Reading: counted(1024, 4),
	}
}

func serverOptions() []grpc.ServerOption {
	return []grpc.ServerOption{
		// A request that waits to be admitted holds no more than this window.
		grpc.StaticStreamWindowSize(64 << 10),
		grpc.StaticConnWindowSize(16 << 20),
		// A node whose link has gone silent must not keep its turn for long.
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: 30 * time.Second, Timeout: 30 * time.Second}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 5 * time.Second, PermitWithoutStream: true}),
	}
}
