// Package vice is the file server: one member of a volume storage group.
package vice

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/callback"
	"github.com/kubecoda/kubecoda/vice/internal/chunkstore"
	"github.com/kubecoda/kubecoda/vice/internal/replica"
	"github.com/kubecoda/kubecoda/vice/internal/service"
)

// Config says how to run a server.
type Config struct {
	DataDir, Listen string
	TLSDir          string
	Insecure        bool
	Logger          *slog.Logger
	ID              string
	Peers           map[string]string
}

// Server is a running Vice.
type Server struct {
	addr    string
	closers []func() error
	once    sync.Once
}

// Start returns once the server listens.
func Start(config Config) (*Server, error) {
	s := new(Server)
	if err := s.start(config); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Server) start(config Config) error {
	if len(config.Peers) > 1 {
		return errors.New("a group has one member")
	}
	if config.Logger == nil {
		config.Logger = slog.Default()
	}
	security := rpc.Security{TLSDir: config.TLSDir, Insecure: config.Insecure}
	if _, err := security.Credentials(); err != nil {
		return err
	}
	dir, err := datadir.Claim(config.DataDir, datadir.Format{Kind: "data", Version: 1})
	if err != nil {
		return err
	}
	s.closers = append(s.closers, dir.Release)
	listener, err := net.Listen("tcp", config.Listen)
	if err != nil {
		return fmt.Errorf("cannot listen on %q: %w", config.Listen, err)
	}
	s.addr = listener.Addr().String()
	s.closers = append(s.closers, func() error { _ = listener.Close(); return nil })
	db, err := kv.Open(filepath.Join(dir.Path, "store"), config.Logger)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, db.Close)
	chunks, err := chunkstore.Open(chunkstore.Config{Dir: filepath.Join(dir.Path, "chunks"), Logger: config.Logger})
	if err != nil {
		return err
	}
	s.closers = append(s.closers, chunks.Close)
	callbacks := new(callback.Promises)
	log, err := replica.Start(replica.Config{DB: db, Dir: dir.Path, Logger: config.Logger, Changed: callbacks.Break, Fail: func(err error) { panic(err) }})
	if err != nil {
		return err
	}
	s.closers = append(s.closers, log.Close)
	volumes := service.New(service.Config{
		DB: db, Log: log, Callbacks: callbacks, Mint: tree.NewMint(), Now: time.Now,
		Chunks: func(volume tree.ID) content.Store {
			pool, err := chunks.Pool(volume)
			if err != nil {
				panic(err)
			}
			return pool
		},
	})
	server, err := rpc.NewServer(volumes, security)
	if err != nil {
		return err
	}
	grpc_health_v1.RegisterHealthServer(server, health.NewServer())
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { _ = server.Serve(listener) })
	running.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(time.Hour):
				if err := volumes.ExpireConflicts(ctx); err != nil {
					config.Logger.Warn("cannot expire conflicts", "error", err)
				}
			}
		}
	})
	s.closers = append(s.closers, func() error { stop(); server.Stop(); running.Wait(); return nil })
	config.Logger.Info("Vice is listening", "address", s.addr)
	return nil
}

// Addr returns the address that the server listens on.
func (s *Server) Addr() string { return s.addr }

// Close stops the server.
func (s *Server) Close() (err error) {
	s.once.Do(func() {
		for _, closer := range slices.Backward(s.closers) {
			err = errors.Join(err, closer())
		}
	})
	return err
}
