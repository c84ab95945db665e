package csi_test

import (
	"fmt"
	"sync"
	"testing"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/pki/pkitest"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/test/kubetest"
	"github.com/kubecoda/kubecoda/test/loopback"
	"github.com/kubecoda/kubecoda/vice"
)

// server is a real Vice.
type server struct {
	t             *testing.T
	dataDir, addr string
	admin         *rpc.Client
	stop          func()
}

func startServer(t *testing.T, dataDir string) *server {
	t.Helper()
	return startServerAt(t, dataDir, loopback.AnyPort())
}

func startServerAt(t *testing.T, dataDir, addr string) *server {
	t.Helper()
	return startVice(t, vice.Config{DataDir: dataDir, Listen: addr, Insecure: true}, rpc.Security{Insecure: true})
}

func startSecureServer(t *testing.T, ca pkitest.CA, dataDir, addr string) *server {
	t.Helper()
	return startVice(t, vice.Config{DataDir: dataDir, Listen: addr, TLSDir: ca.Dir(pki.Member, "vice")}, rpc.Security{TLSDir: ca.Dir(pki.Admin, "test")})
}

func startVice(t *testing.T, config vice.Config, admin rpc.Security) *server {
	t.Helper()
	config.Logger = quiet
	v, err := vice.Start(config)
	must(t, err)
	s := &server{t: t, dataDir: config.DataDir, addr: v.Addr(), stop: sync.OnceFunc(func() { must(t, v.Close()) })}
	t.Cleanup(s.stop)
	s.admin, err = rpc.Dial(t.Context(), []string{s.addr}, admin)
	must(t, err)
	t.Cleanup(func() { must(t, s.admin.Close()) })
	return s
}

// openVolume is one that every pod may write to.
func openVolume(name, server string) catalog.Volume {
	return catalog.Volume{
		Place: catalog.Place{Name: name, Servers: []string{server}},
		Node:  v1alpha1.ReadWrite, Namespaces: map[string]v1alpha1.AccessMode{catalog.OtherNamespaces: v1alpha1.ReadWrite},
	}
}

func (s *server) create(name string) catalog.Volume {
	s.t.Helper()
	return s.createWith(name, protocol.Settings{})
}

func (s *server) createWith(name string, settings protocol.Settings) catalog.Volume {
	s.t.Helper()
	_, err := s.admin.CreateVolume(s.t.Context(), name, settings)
	must(s.t, err)
	return openVolume(name, s.addr)
}

// awaitBytes waits until the files of a volume at Vice are as large as contents.
func (s *server) awaitBytes(name, contents string) {
	s.t.Helper()
	kubetest.Eventually(s.t, func() error {
		volume, err := s.admin.Volume(s.t.Context(), name)
		if err == nil && volume.Bytes != int64(len(contents)) {
			err = fmt.Errorf("the volume has %d bytes at Vice, want %d", volume.Bytes, len(contents))
		}
		return err
	})
}
