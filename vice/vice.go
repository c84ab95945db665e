// Package vice is the file server: one member of a volume storage group.
//
// A change goes one way: relay takes it to the leader, service and certify work
// out its rows, replica orders them with Raft, fsm applies them, and callback
// tells the nodes. File contents go beside that, through mirror into each
// member's chunkstore, which maintenance keeps whole.
package vice

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/callback"
	"github.com/kubecoda/kubecoda/vice/internal/forward"
	"github.com/kubecoda/kubecoda/vice/internal/maintenance"
	"github.com/kubecoda/kubecoda/vice/internal/mirror"
	"github.com/kubecoda/kubecoda/vice/internal/replica"
	"github.com/kubecoda/kubecoda/vice/internal/service"
)

// resignTimeout bounds the hand-over of a server that stops. After it the group holds an election.
const resignTimeout = 3 * time.Second

// Server is a running Vice.
type Server struct {
	addr    string
	replica *replica.Replica
	failed  chan error

	// closers undo what Start has done, last first.
	closers []func() error
	close   sync.Once
}

// Start returns once the server listens. A member that is the whole group then
// takes commits; others do when their group has a leader.
func Start(config Config) (*Server, error) {
	config, err := config.complete()
	if err != nil {
		return nil, err
	}
	s := &Server{failed: make(chan error, 1)}
	if err := s.start(config); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	config.Logger.Info("Vice is listening", "address", s.addr, "member", config.ID)
	return s, nil
}

func (s *Server) onClose(undo func() error) { s.closers = append(s.closers, undo) }

func (s *Server) start(config Config) error {
	security, err := secure(config)
	if err != nil {
		return err
	}
	credentials, err := security.Credentials(pki.Member)
	if err != nil {
		return err
	}
	data, err := openServedData(&config, s.fail)
	if err != nil {
		return err
	}
	s.onClose(data.close)
	listener, err := rpc.Listen(config.Listen)
	if err != nil {
		return fmt.Errorf("cannot listen on %q: %w", config.Listen, err)
	}
	s.addr = listener.Addr().String()
	s.onClose(func() error {
		_ = listener.Close() // the gRPC server has, if it ran
		return nil
	})

	var (
		callbacks callback.Promises
		worker    *maintenance.Worker
	)
	s.replica, err = replica.Open(replica.Config{
		DB: data.db, Dir: data.dir.Path, Logger: config.Logger,
		Name: config.ID, Address: s.addr, Peers: config.Peers, Join: config.Join, Credentials: credentials,
		Room: data.disk.RoomForLog, Changed: callbacks.Break, Fail: s.fail,
		Describe: func(member *protocol.Member) { worker.Describe(member) },
	})
	if err != nil {
		return fmt.Errorf("data directory %q: %w", config.DataDir, err)
	}
	s.onClose(s.replica.Close)
	chunks := mirror.New(data.chunks, holders{s.replica}, func(ctx context.Context, pool tree.ID) bool { return worker.Reclaim(ctx, pool) })
	s.onClose(chunks.Close)
	volumes := service.New(service.Config{
		DB: data.db, Log: s.replica, Callbacks: &callbacks, Chunks: chunks.Pool, Mint: tree.NewMint(), Now: time.Now, LeadsSince: s.replica.ReignBegan,
		IsDamaged: data.chunks.IsDamaged,
	})
	worker = maintenance.New(maintenance.Config{
		Service: volumes, Replica: s.replica, Chunks: data.chunks, Mirror: chunks, Disk: data.disk, Logger: config.Logger,
		Dir: data.dir.Path, UploadGrace: config.UploadGrace, ScrubInterval: config.ScrubInterval,
	})

	member := forward.New(volumes, s.replica, worker, data.disk)
	refused := newRefusals(config.Logger)
	server, err := rpc.NewServer(member, security, rpc.Guard{Revoked: member.Revoked, Refused: refused.note}, newGates(), serverOptions()...)
	if err != nil {
		return err
	}
	rpc.RegisterOperations(server, member)
	rpc.RegisterHost(server, rpc.Host{Peer: peer{s.replica, chunks}, Disk: s.replica.Disk(), Greeting: s.replica.Greeting, Accept: s.replica.Accept})
	if err := s.run(server, listener, worker); err != nil || config.MetricsListen == "" {
		return err
	}
	return s.serveMetrics(config.MetricsListen, refused, metrics{s.replica, volumes, data.dir.Path, security.Keyring})
}

func (s *Server) run(server *grpc.Server, listener net.Listener, worker *maintenance.Worker) error {
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	s.onClose(func() error {
		stop()
		server.Stop()
		running.Wait()
		return nil
	})
	if err := s.replica.Start(ctx); err != nil {
		return err
	}
	running.Go(func() { worker.Run(ctx) })
	running.Go(func() {
		if err := server.Serve(listener); err != nil && ctx.Err() == nil {
			s.fail(err)
		}
	})
	s.onClose(func() error {
		ctx, cancel := context.WithTimeout(ctx, resignTimeout)
		defer cancel()
		s.replica.Resign(ctx)
		return nil
	})
	return nil
}

func (s *Server) fail(err error) {
	select {
	case s.failed <- err:
	default:
	}
}

// Addr returns the address that the server listens on.
func (s *Server) Addr() string { return s.addr }

// Failed yields an error after which the server must be closed.
func (s *Server) Failed() <-chan error { return s.failed }

// Close hands over the lead, if the server has it, and stops.
func (s *Server) Close() (err error) {
	s.close.Do(func() {
		for _, undo := range slices.Backward(s.closers) {
			err = errors.Join(err, undo())
		}
	})
	return err
}
