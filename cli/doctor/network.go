package doctor

import (
	"context"
	"errors"
	"net"
	"sync"
	"syscall"
	"time"

	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/proxy"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

const (
	certificate check = "certificate"
	server      check = "server"
)

const renew = "Get a new one with `coda pki issue`; in Kubernetes, a node does so by itself when it reaches the API server."

func checkCertificate(security rpc.Security, now time.Time) Finding {
	switch {
	case security.TLSDir == "" && security.Insecure:
		return certificate.found(Warning, "Make certificates with `coda pki`, and give --tls-dir.", "with --insecure, anybody on the network can read and change the volumes")
	case security.TLSDir == "":
		return certificate.found(Skipped, "Give --tls-dir DIR.", "no certificate was named")
	}
	files, err := pki.Read(security.TLSDir)
	if err != nil {
		return certificate.found(Failed, "Name a directory with ca.crt, tls.crt and tls.key, as `coda pki issue` makes.", "%v", err)
	}
	holder, err := files.Identity()
	expires := holder.Expires.UTC().Format(time.RFC3339)
	switch {
	case err != nil:
		return certificate.found(Failed, renew, "%v", err)
	case now.After(holder.Expires):
		return certificate.found(Failed, "Check this machine's clock. "+renew, "the certificate of %s expired at %s", holder, expires)
	}
	if _, err := files.Verify(); err != nil {
		return certificate.found(Failed, "Check this machine's clock, and that ca.crt is that of the CA that signed tls.crt.", "%v", err)
	}
	if holder.Due(now) {
		return certificate.found(Warning, renew, "the certificate of %s expires soon, at %s", holder, expires)
	}
	return certificate.found(OK, "", "the certificate of %s is valid until %s", holder, expires)
}

// checkServers tries all at once, since each may take until its timeout.
func checkServers(ctx context.Context, addresses []string, security rpc.Security) []Finding {
	if len(addresses) == 0 {
		return []Finding{server.found(Skipped, "Give --server HOST:PORT.", "no server was named")}
	}
	findings := make([]Finding, len(addresses))
	var checks sync.WaitGroup
	for i, address := range addresses {
		checks.Go(func() { findings[i] = checkServer(ctx, address, security) })
	}
	checks.Wait()
	return findings
}

// checkServer goes up the layers, so that its advice is for the one that fails.
func checkServer(ctx context.Context, address string, security rpc.Security) Finding {
	if err := rpc.CheckServers([]string{address}); err != nil {
		return server.found(Failed, "Correct --server.", "%v", err)
	}
	route, err := proxy.To(address)
	if err != nil {
		return server.found(Failed, "Correct HTTPS_PROXY.", "%v", err)
	}
	start := time.Now()
	dialling, cancel := context.WithTimeout(ctx, rpc.DialTimeout)
	defer cancel()
	conn, err := route.Dial(dialling, new(net.Dialer))
	roundTrip := time.Since(start)
	switch _, noName := errors.AsType[*net.DNSError](err); {
	case err != nil && !route.IsDirect():
		return server.found(Failed, "Check HTTPS_PROXY, and that the proxy allows this port; or add the server to NO_PROXY.", "%s: %v", route, err)
	case noName:
		return server.found(Failed, "Check the name, or give the server's IP address, which needs no DNS.", "%v", err)
	case errors.Is(err, syscall.ECONNREFUSED):
		return server.found(Failed, "Start `coda vice` there, or correct the port.", "%s refuses connections", address)
	case err != nil:
		return server.found(Failed, "Check the uplink, and the routes and firewalls on the way. Mounts work offline meanwhile.", "%v", err)
	}
	_ = conn.Close() // It was not used.

	if _, err := security.Keys(); err != nil {
		return server.found(Failed, "Give either --tls-dir DIR or --insecure, as for a mount.", "%s takes connections, but was not asked: %v", address, err)
	}
	vice, err := rpc.Dial(ctx, []string{address}, security)
	if err != nil {
		return server.found(Failed, "Check that Vice has that port, that both ends use TLS with the same CA, and that this certificate is not revoked.", "%v", err)
	}
	defer vice.Close()
	if vice.CutOff() {
		return server.found(Warning, "Bring back the group's other members; `coda vice members` shows them.", "%s answers, but has no quorum or lags behind it, so changes wait on the nodes", address)
	}
	return server.found(OK, "", "%s answers in %.1f ms, and has a quorum", route, roundTrip.Seconds()*1000)
}
