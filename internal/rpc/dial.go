package rpc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/proxy"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/traffic"
)

// DialTimeout is how long Dial waits for a server that stays silent.
const DialTimeout = 8 * time.Second

// longestDial bounds one whose bytes keep coming. It takes four round trips.
const longestDial = time.Minute

// cutOffPatience is how long Dial waits for a better server than one without a quorum.
const cutOffPatience = time.Second

// CheckServers refuses a list that is empty or has something other than HOST:PORT.
func CheckServers(servers []string) error {
	if len(servers) == 0 {
		return errors.New("no server address was given")
	}
	for _, server := range servers {
		_, port, err := net.SplitHostPort(server)
		if n, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || n == 0 {
			return fmt.Errorf("%q is not a server address; write it as HOST:PORT, such as vice.example:7243", server)
		}
	}
	return nil
}

// Dial connects to whichever of servers answers first, preferring one that has
// a quorum. If none answers, the error is protocol.ErrUnavailable. So is that of
// any later call, once the server has been silent for 15 s. It obeys HTTPS_PROXY and NO_PROXY.
func Dial(ctx context.Context, servers []string, security Security) (*Client, error) {
	client, err := DialPaced(ctx, servers, security, nil, new(Partials))
	if err == nil {
		go client.watch()
	}
	return client, err
}

// DialPaced is Dial for a client whose transfers pacer admits and limits, and
// which goes on with the partials of earlier clients of the same group. The caller
// must watch its Silence.
func DialPaced(ctx context.Context, servers []string, security Security, pacer *traffic.Pacer, partials *Partials) (*Client, error) {
	if err := CheckServers(servers); err != nil {
		return nil, err
	}
	creds, err := security.forDialling()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, longestDial)
	defer cancel()
	type attempt struct {
		client *Client
		err    error
	}
	attempts := make(chan attempt)
	for _, server := range servers {
		go func() {
			client, err := dial(ctx, server, creds, pacer, partials)
			attempts <- attempt{client, err}
		}()
	}
	var (
		first    *Client
		failures []error
	)
	for range servers {
		switch a := <-attempts; {
		case a.err != nil:
			failures = append(failures, a.err)
		case first == nil && a.client.CutOff():
			first = a.client
			defer time.AfterFunc(cutOffPatience, cancel).Stop()
		case first == nil || first.CutOff() && !a.client.CutOff():
			if first != nil {
				_ = first.Close() // it was never used
			}
			first = a.client
			cancel()
		default:
			_ = a.client.Close() // it was never used
		}
	}
	if first == nil {
		return nil, unreachable(failures)
	}
	return first, nil
}

func dial(ctx context.Context, server string, creds credentials.TransportCredentials, pacer *traffic.Pacer, partials *Partials) (*Client, error) {
	c := &Client{server: server, pacer: pacer, partials: partials, started: time.Now()}
	var dialErr atomic.Pointer[error]
	route, err := proxy.To(server)
	if err != nil {
		return nil, fmt.Errorf("%s (%w)", server, err)
	}
	// The address is no part of the target, which is a URL and could not hold an IPv6 zone.
	conn, err := grpc.NewClient("passthrough:///vice",
		grpc.WithTransportCredentials(creds), grpc.WithAuthority(server),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: backoff.DefaultConfig, MinConnectTimeout: longestDial}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(MaxMessage), grpc.ForceCodecV2(newCodec())),
		// Fixed windows need no time to open, and no pings to measure the link.
		grpc.WithStaticStreamWindowSize(2*content.MaxCallBytes), grpc.WithStaticConnWindowSize(8*content.MaxCallBytes),
		grpc.WithChainUnaryInterceptor(passFailpoints, presentUnary, compressUnary, c.paceBatches), grpc.WithChainStreamInterceptor(presentStream, compressStream),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			// Vice's pings keep the connection alive, so TCP's would only cost.
			conn, err := route.Dial(ctx, &net.Dialer{KeepAlive: -1, Timeout: DialTimeout})
			if err != nil {
				dialErr.Store(&err)
				return nil, err
			}
			if c.heard.Store(int64(time.Since(c.started))); pacer != nil {
				conn = pacer.Connect(conn)
			}
			socket := &heardConn{Conn: conn, client: c}
			c.socket.Store(socket)
			return socket, nil
		}))
	if err != nil {
		return nil, fmt.Errorf("%s (%w)", server, err)
	}
	c.conn, c.vice = conn, vicepb.NewViceClient(conn)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		defer cancel()
		for c.Silence() < DialTimeout && ctx.Err() == nil {
			select {
			case <-time.After(DialTimeout - c.Silence()):
			case <-ctx.Done():
			}
		}
	}()
	if err = c.Probe(ctx); err == nil {
		return c, nil
	}
	_ = conn.Close() // it never worked
	var opErr *net.OpError
	switch failed := dialErr.Load(); {
	case ctx.Err() != nil:
		return nil, fmt.Errorf("%s (no answer)", route)
	case failed != nil && errors.As(*failed, &opErr):
		return nil, fmt.Errorf("%s (%w)", route, opErr.Err)
	case failed != nil:
		return nil, fmt.Errorf("%s (%w)", route, *failed)
	default:
		return nil, explainProbe(route.String(), err)
	}
}

// heardConn notes when bytes last arrived.
type heardConn struct {
	net.Conn
	client      *Client
	isAbandoned atomic.Bool
}

func (c *heardConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 {
		c.client.received.Add(int64(n))
		c.client.heard.Store(int64(time.Since(c.client.started)))
	}
	if err != nil && c.isAbandoned.Load() {
		err = errSilent
	}
	return n, err
}
