package hostmount

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/kubecoda/kubecoda/csi/internal/bind"
	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/csi/internal/publisher"
	"github.com/kubecoda/kubecoda/internal/control"
)

// Server mounts the volumes that a Client wants.
type Server struct {
	// Dir is the directory that it shares with the client.
	Dir       string
	Publisher *publisher.Publisher
	// Prepare is told at each request whether the host has any volumes. It says why
	// those would not come back after a reboot.
	Prepare func(isUsed bool) error

	// mu is held during a request.
	mu sync.Mutex
}

// Run serves until ctx ends, and returns when no request is under way.
func (s *Server) Run(ctx context.Context) error {
	// Services that are not root pass through, and the volume's own modes then apply.
	if err := os.MkdirAll(s.Dir, 0o755); err != nil {
		return err
	}
	listener, err := control.Listen(s.Dir)
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	want.Handle(mux, s.provide)
	ping.Handle(mux, func(context.Context, string, control.None) (control.None, error) { return control.None{}, nil })
	server := &http.Server{Handler: mux, BaseContext: func(net.Listener) context.Context { return ctx }}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	err = server.Serve(listener)
	s.mu.Lock()
	defer s.mu.Unlock()
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}

func (s *Server) provide(ctx context.Context, _ string, volumes []Volume) (result answer, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := ctx.Err(); err != nil {
		return result, err
	}
	if err := s.withdrawAllBut(ctx, volumes); err != nil {
		return result, err
	}
	// A volume that this node has never had waits for Vice, and must hold up no other.
	result.Failures = make([]string, len(volumes))
	var mounts sync.WaitGroup
	for i, volume := range volumes {
		mounts.Go(func() {
			if err := s.publish(ctx, volume); err != nil {
				result.Failures[i] = err.Error()
			}
		})
	}
	mounts.Wait()
	if err := s.Prepare(len(volumes) > 0); err != nil {
		result.Unprepared = err.Error()
	}
	return result, nil
}

func (s *Server) withdrawAllBut(ctx context.Context, volumes []Volume) error {
	targets, err := fs.Glob(os.DirFS(s.Dir), "r[ow]/*/*")
	for _, target := range targets {
		target = filepath.Join(s.Dir, target)
		if !slices.ContainsFunc(volumes, func(v Volume) bool { return v.target(s.Dir) == target }) {
			err = errors.Join(err, s.Publisher.Unpublish(ctx, target))
		}
	}
	return err
}

// publish gives the host what a pod in the volume's own namespace would get.
func (s *Server) publish(ctx context.Context, volume Volume) error {
	if !volume.isValid() {
		return fmt.Errorf("%q is not the NAMESPACE/NAME of a CodaVolume", volume)
	}
	target := volume.target(s.Dir)
	if err := os.MkdirAll(filepath.Dir(target), 0o755); err != nil {
		return err
	}
	err := s.Publisher.Publish(ctx, publisher.Request{
		CodaVolume: volume.String(), Target: target, Options: bind.Options{ReadOnly: volume.ReadOnly},
		Pod: publisher.Pod{Namespace: volume.Namespace, ReadOnly: volume.ReadOnly},
	})
	if errors.Is(err, catalog.ErrDenied) && !volume.ReadOnly {
		return fmt.Errorf("%w (the host asks to only read it as %s:ro)", err, volume)
	}
	return err
}
