package venus

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// serveControl answers commands until stop is called.
func (v *Venus) serveControl() (stop func() error, err error) {
	listener, err := control.Listen(v.dir.Path)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	server := &http.Server{Handler: v.controlRoutes(), BaseContext: func(net.Listener) context.Context { return ctx }}
	go func() { _ = server.Serve(listener) }() // it ends with the listener
	return func() error {
		cancel()
		grace, cancel := context.WithTimeout(context.Background(), 2*time.Second)
		defer cancel()
		if server.Shutdown(grace) != nil {
			return server.Close()
		}
		return nil
	}, nil
}

func (v *Venus) controlRoutes() *http.ServeMux {
	type none = control.None
	mux := http.NewServeMux()
	local(v, mux, control.GetStatus, func(_ context.Context, a *attached, _ none) (control.Status, error) { return v.status(a) })
	local(v, mux, control.Sync, func(ctx context.Context, a *attached, _ none) (none, error) {
		if err := a.session.Sync(ctx, a.volume); err != nil {
			return none{}, err
		}
		// Vice has all that the log had, but the log may have lost something.
		if trouble := v.trouble(a.name); trouble != "" {
			return none{}, errors.New(trouble)
		}
		return none{}, nil
	})
	local(v, mux, control.Disconnect, func(_ context.Context, a *attached, _ none) (none, error) {
		a.setPaused(true)
		return none{}, nil
	})
	local(v, mux, control.Reconnect, func(ctx context.Context, a *attached, _ none) (none, error) {
		a.setPaused(false)
		ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
		defer cancel()
		a.session.AwaitVerdict(ctx)
		return none{}, nil
	})
	local(v, mux, control.ListLog, func(_ context.Context, a *attached, _ none) ([]control.Change, error) {
		return a.volume.Outbox.Unsent()
	})
	control.ExportLog.Handle(mux, func(name string, w io.Writer) error {
		a, err := v.find(name)
		if err != nil {
			return err
		}
		return a.volume.Export(context.Background(), w)
	})

	local(v, mux, control.BeginAtomic, func(_ context.Context, a *attached, _ none) (none, error) { return none{}, a.volume.BeginStep() })
	local(v, mux, control.EndAtomic, func(ctx context.Context, a *attached, _ none) (none, error) {
		return none{}, a.volume.EndStepIfOver(ctx)
	})
	local(v, mux, control.Salvage, v.salvage)
	v.routeHoard(mux)

	remote(v, mux, control.ListConflicts, func(ctx context.Context, vice protocol.Service, id tree.ID, _ none) ([]protocol.Conflict, error) {
		return vice.Conflicts(ctx, id)
	})
	remote(v, mux, control.ListKeptFiles, func(ctx context.Context, vice protocol.Service, id, conflict tree.ID) ([]protocol.KeptFile, error) {
		return vice.KeptFiles(ctx, id, conflict)
	})
	remote(v, mux, control.HasChunks, func(ctx context.Context, vice protocol.Service, id tree.ID, refs []content.Ref) ([]bool, error) {
		return vice.Chunks(id).Has(ctx, refs)
	})
	remote(v, mux, control.GetChunks, func(ctx context.Context, vice protocol.Service, id tree.ID, refs []content.Ref) ([]content.Chunk, error) {
		return vice.Chunks(id).Get(ctx, refs)
	})
	remote(v, mux, control.PutChunks, func(ctx context.Context, vice protocol.Service, id tree.ID, chunks []content.Chunk) (none, error) {
		return none{}, vice.Chunks(id).Put(ctx, chunks)
	})
	local(v, mux, control.Resolve, func(ctx context.Context, a *attached, resolution protocol.Resolution) (none, error) {
		resolution.Node = v.config.Node
		return none{}, a.session.Do(ctx, func(ctx context.Context, vice protocol.Service) error {
			if err := vice.Resolve(ctx, a.volume.ID(), resolution); err != nil {
				return err
			}
			return a.volume.Follower.CatchUp(ctx, vice)
		})
	})
	return mux
}

// local answers a call about a volume.
func local[Request, Answer any](
	v *Venus, mux *http.ServeMux, call control.Call[Request, Answer],
	answer func(context.Context, *attached, Request) (Answer, error),
) {
	call.Handle(mux, func(ctx context.Context, name string, request Request) (result Answer, err error) {
		a, err := v.find(name)
		if err != nil {
			return result, err
		}
		return answer(ctx, a, request)
	})
}

// remote answers a call by asking the volume's Vice.
func remote[Request, Answer any](
	v *Venus, mux *http.ServeMux, call control.Call[Request, Answer],
	ask func(context.Context, protocol.Service, tree.ID, Request) (Answer, error),
) {
	local(v, mux, call, func(ctx context.Context, a *attached, request Request) (result Answer, err error) {
		err = a.session.Do(ctx, func(ctx context.Context, vice protocol.Service) error {
			result, err = ask(ctx, vice, a.volume.ID(), request)
			return err
		})
		return result, err
	})
}

func (v *Venus) status(a *attached) (control.Status, error) {
	state, err := a.volume.Status()
	status := control.Status{
		Volume: a.name, Node: v.config.Node, State: a.state(), Reason: state.Log.HeldReason,
		AVSG: []control.Member{}, Stamp: state.Stamp, Current: a.volume.Follower.Belief().IsValid(),
		Callback:       cmp.Or(state.Callback, coherence.NoCallback),
		PendingRecords: state.PendingRecords, PendingBytes: state.PendingBytes, HeldFiles: state.Log.HeldFiles, Conflicts: state.Volume.Conflicts,
		Damage: v.trouble(a.name), Scrub: a.volume.Scrubber.Report(),
		PendingSince: state.Log.Since, Epoch: state.Log.Epoch, Usage: a.volume.Fullness(), Misses: state.Misses,
		CacheBytes: state.Cache.Used, CacheLimit: state.Cache.Limit, CacheObjects: state.Cache.Objects,
		Passthrough: a.hasPassthrough(), VenusPid: os.Getpid(),
	}
	if err == nil {
		status.Rollback, err = a.volume.Resender.Last()
	}
	if err == nil {
		status.Salvage, err = v.describeKept(a.name)
	}
	connected, obstacle := a.session.State()
	if obstacle != nil {
		status.Reason, status.CertificateRefused = obstacle.Error(), errors.Is(obstacle, protocol.ErrCertificate)
		status.VolumeGone = errors.Is(obstacle, protocol.ErrNoVolume)
	}
	status.Waits = append(a.gate.Waits(), a.locker.Waits()...)
	estimate := a.session.Link().Estimate()
	status.UploadRate, status.DownloadRate = estimate.Up, estimate.Down
	status.Peers, status.PeerBytes = a.peers.Report()
	if connected {
		link := a.session.Link().Status()
		status.Server = link.Server
		for _, m := range link.AVSG {
			status.AVSG = append(status.AVSG, control.Member{Server: m.Server, RoundTripMs: float64(m.RoundTrip.Microseconds()) / 1000, HasQuorum: m.HasQuorum})
		}
	}
	return status, err
}
