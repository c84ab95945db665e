// Package demo tells KubeCoda's story on one machine, with a real Vice and two
// real mounts: a write, an outage, offline work, a conflict and convergence.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/venus"
	"github.com/kubecoda/kubecoda/vice"
)

const volumeName = "demo"

// Run tells the story on out. With keep, the mounts stay until ctx ends.
func Run(ctx context.Context, out io.Writer, keep bool) (err error) {
	dir, err := os.MkdirTemp("", "coda-demo-")
	if err != nil {
		return err
	}
	s := &stage{dir: dir, logger: slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError}))}
	defer func() { err = errors.Join(err, s.strike()) }()
	if err := s.build(ctx); err != nil {
		return err
	}
	if err := (&story{ctx: ctx, out: out, stage: s}).tell(); err != nil || !keep {
		return err
	}
	self, _ := os.Executable()
	fmt.Fprintf(out, `
Both nodes stay mounted until you press Ctrl-C, which deletes it all. Try, in another terminal:

  cd %s
  %[2]s disconnect ship
  echo aboard > ship/note.txt
  %[2]s log ship
  %[2]s reconnect ship
  %[2]s conflicts show shore prices.txt
`, dir, self)
	<-ctx.Done()
	return nil
}

// stage is the server and the nodes, all under dir.
type stage struct {
	dir    string
	logger *slog.Logger
	server *vice.Server
	uplink *uplink
	nodes  []*venus.Venus
}

func (s *stage) build(ctx context.Context) (err error) {
	s.server, err = vice.Start(vice.Config{DataDir: filepath.Join(s.dir, ".vice"), Listen: "127.0.0.1:0", Insecure: true, Logger: s.logger})
	if err != nil {
		return err
	}
	admin, err := rpc.Dial(ctx, []string{s.server.Addr()}, rpc.Security{Insecure: true})
	if err != nil {
		return err
	}
	defer admin.Close()
	settings := protocol.Settings{Resolvers: []protocol.ResolverRule{{Glob: "*.log", Resolver: protocol.Append}}}
	if _, err := admin.CreateVolume(ctx, volumeName, settings); err != nil {
		return err
	}
	if s.uplink, err = newUplink(s.server.Addr()); err != nil {
		return err
	}
	if err := s.mount(ctx, "shore", s.server.Addr()); err != nil {
		return err
	}
	return s.mount(ctx, "ship", s.uplink.address())
}

func (s *stage) mount(ctx context.Context, node, server string) error {
	v, err := venus.Start(venus.Config{CacheDir: filepath.Join(s.dir, "."+node+"-cache"), Node: node, Insecure: true, Logger: s.logger})
	if err != nil {
		return err
	}
	s.nodes = append(s.nodes, v)
	return v.Mount(ctx, venus.Volume{Name: volumeName, Servers: []string{server}}, filepath.Join(s.dir, node))
}

// strike stops everything and deletes its files, but never through a mount.
func (s *stage) strike() (err error) {
	for _, v := range s.nodes {
		err = errors.Join(err, v.Close())
	}
	if s.uplink != nil {
		s.uplink.close()
	}
	if s.server != nil {
		err = errors.Join(err, s.server.Close())
	}
	if err != nil {
		return err
	}
	return os.RemoveAll(s.dir)
}
