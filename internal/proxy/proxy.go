// Package proxy connects to a server through the proxy that HTTPS_PROXY names, unless
// NO_PROXY exempts the server. The proxy only carries bytes: TLS runs from end to end.
package proxy

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"

	"golang.org/x/net/http/httpproxy"
	socks "golang.org/x/net/proxy"
)

// maxReply bounds a proxy's answer to CONNECT.
const maxReply = 64 << 10

// usualPorts has the schemes that a proxy's URL may have.
var usualPorts = map[string]string{"http": "80", "https": "443", "socks5": "1080", "socks5h": "1080"}

// The value is left out, because it may hold a password.
var errMalformed = errors.New("HTTPS_PROXY is not a proxy's URL; write it as http://[USER:PASSWORD@]HOST:PORT, " +
	"or with https or socks5, and percent-encode the password")

// Route is the way to one server.
type Route struct {
	server string
	// proxy is nil if the server is dialled directly.
	proxy *url.URL
}

// To returns the route that the environment gives for a server at HOST:PORT.
// A server on this machine is always dialled directly.
func To(server string) (Route, error) {
	route, config := Route{server: server}, httpproxy.FromEnvironment()
	value := strings.TrimSpace(config.HTTPSProxy)
	if value == "" || strings.HasPrefix(server, ":") {
		return route, nil
	}
	// httpproxy would take a malformed value for no proxy at all, so it only applies NO_PROXY.
	config.HTTPSProxy = "http://proxy"
	if chosen, err := config.ProxyFunc()(&url.URL{Scheme: "https", Host: server}); chosen == nil {
		return route, err
	}
	if !strings.Contains(value, "://") {
		value = "http://" + value
	}
	proxy, err := url.Parse(value)
	if err != nil || proxy.Hostname() == "" || usualPorts[proxy.Scheme] == "" || strings.Trim(proxy.RequestURI(), "/")+proxy.Fragment != "" {
		return route, errMalformed
	}
	proxy.Host = net.JoinHostPort(proxy.Hostname(), cmp.Or(proxy.Port(), usualPorts[proxy.Scheme]))
	route.proxy = proxy
	return route, nil
}

// IsDirect reports whether the route has no proxy.
func (r Route) IsDirect() bool { return r.proxy == nil }

// String names the server and any proxy, without its password.
func (r Route) String() string {
	if r.IsDirect() {
		return r.server
	}
	return r.server + " through the proxy " + r.proxy.Host
}

// Dial returns a connection to the server. The proxy, if there is one, resolves the server's name.
func (r Route) Dial(ctx context.Context, dialer *net.Dialer) (net.Conn, error) {
	switch {
	case r.IsDirect():
		return dialer.DialContext(ctx, "tcp", r.server)
	case strings.HasPrefix(r.proxy.Scheme, "socks"):
		through, err := socks.FromURL(r.proxy, dialer)
		if err != nil {
			return nil, err
		}
		withContext, _ := through.(socks.ContextDialer) // that of SOCKS is one
		return withContext.DialContext(ctx, "tcp", r.server)
	}
	raw, err := dialer.DialContext(ctx, "tcp", r.proxy.Host)
	if err != nil {
		return nil, err
	}
	conn := raw
	if r.proxy.Scheme == "https" {
		conn = tls.Client(raw, &tls.Config{ServerName: r.proxy.Hostname()})
	}
	stop := context.AfterFunc(ctx, func() { _ = raw.Close() })
	tunnel, err := r.connect(conn)
	if !stop() {
		return nil, ctx.Err()
	}
	if err != nil {
		_ = raw.Close() // it is of no use
	}
	return tunnel, err
}

// connect asks an HTTP proxy to join conn to the server.
func (r Route) connect(conn net.Conn) (net.Conn, error) {
	request := &http.Request{Method: http.MethodConnect, URL: &url.URL{Opaque: r.server}, Host: r.server, Header: http.Header{}}
	if user := r.proxy.User; user != nil {
		password, _ := user.Password()
		request.Header.Set("Proxy-Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(user.Username()+":"+password)))
	}
	if err := request.Write(conn); err != nil {
		return nil, err
	}
	replies := bufio.NewReader(io.LimitReader(conn, maxReply))
	reply, err := http.ReadResponse(replies, request)
	if err != nil {
		return nil, fmt.Errorf("it does not answer as an HTTP proxy: %.200s", err.Error())
	}
	if reply.StatusCode/100 != 2 {
		return nil, fmt.Errorf("the proxy answers %.100q", reply.Status)
	}
	return tunnel{conn, io.MultiReader(io.LimitReader(replies, int64(replies.Buffered())), conn)}, nil
}

// tunnel first gives the server's bytes that were read along with the proxy's reply.
type tunnel struct {
	net.Conn
	from io.Reader
}

func (t tunnel) Read(p []byte) (int, error) { return t.from.Read(p) }
