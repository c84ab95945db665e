package cluster

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
)

// proxyPort is where the router's HTTP proxy listens.
const proxyPort = "3128"

// A Site is a second cluster, as a shop might have: one machine is both its control
// plane and its node, which is Core and Edge alike. That node's link to the first
// cluster's router is the site's uplink, so [Node.Cut] leaves it its API server, and
// [Node.Reboot] restarts that too.
//
// A site has only IPv6, and so reaches the first cluster only through [Site.Proxy].
// It is removed along with that cluster.
type Site struct{ *Cluster }

// AddSite starts a site without KubeCoda, and waits until its node is Ready. The node has
// no images of the CSI sidecars.
func (c *Cluster) AddSite(ctx context.Context, name string) (_ Site, err error) {
	s := Site{&Cluster{name: c.name, repo: c.repo, net: ipv6, home: filepath.Join(c.Dir(), name), router: c.router, alive: c.alive, fail: c.fail}}
	node := &Node{Name: name, cluster: s.Cluster, index: int(c.nodes.Add(1)), hasControlPlane: true}
	s.Core, s.Edge, s.net.api = node, node, node.address()
	if err := os.Mkdir(s.home, 0o700); err != nil {
		return s, err
	}
	if s.ca, err = newAuthority(s.home, s.net.api); err != nil {
		return s, err
	}
	if err := errors.Join(s.certifyControlPlane(s.home), c.startProxy()); err != nil {
		return s, err
	}
	if err := node.boot(ctx, s.images()); err != nil {
		return s, fmt.Errorf("site %s: %w", name, err)
	}
	return s, errors.Join(s.addStorage(ctx), node.WaitReady(ctx))
}

// startProxy starts the router's proxy, unless an earlier site has.
func (c *Cluster) startProxy() (err error) {
	c.proxy.Do(func() {
		config := c.router.path("tinyproxy.conf")
		if err = os.WriteFile(config, []byte("Port "+proxyPort+"\nListen ::\nLogLevel Connect\n"), 0o600); err == nil {
			err = c.startDaemon(c.router, "tinyproxy", "-d", "-c", config)
		}
	})
	return err
}

// Proxy returns the URL of an HTTP proxy at the far end of the site's uplink.
func (s Site) Proxy() string { return "http://" + net.JoinHostPort(s.Core.gateway(), proxyPort) }

// Close switches the site off.
func (s Site) Close() error { return s.control.switchOff() }
