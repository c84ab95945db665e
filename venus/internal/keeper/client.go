package keeper

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/kubecoda/kubecoda/venus/internal/notify"
)

const (
	// patience is how long a keeper may take over a call that does not wait.
	patience = 20 * time.Second
	// writesPerCall keeps a call with the longest names within maxMessage.
	writesPerCall = 128
)

// Client is Venus's side. It sees to it that whichever keeper is running holds
// the mounts. It is safe for concurrent use.
type Client struct {
	socket  string
	logger  *slog.Logger
	changed notify.Signal

	// mu is held during calls that change what the keeper holds.
	mu     sync.Mutex
	mounts map[string]Files
	// joined is the connection to a keeper that has all the mounts and is staying.
	joined *net.UnixConn
	// left is set once the keeper has been left in charge.
	left bool
}

// NewClient returns a client for the keeper at socket, which need not be there.
// With an empty socket there never is one.
func NewClient(socket string, logger *slog.Logger) *Client {
	return &Client{socket: socket, logger: logger, mounts: map[string]Files{}}
}

// IsWanted reports whether there is meant to be a keeper.
func (c *Client) IsWanted() bool { return c.socket != "" }

// dial starts a call. The connection is closed when ctx ends, which it must.
func (c *Client) dial(ctx context.Context, call message) (*net.UnixConn, error) {
	if !c.IsWanted() {
		return nil, syscall.ENOENT
	}
	conn, err := net.DialUnix(network, nil, &net.UnixAddr{Net: network, Name: c.socket})
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	if err := checkPeer(conn); err != nil {
		return nil, err
	}
	return conn, send(conn, call)
}

func (c *Client) call(ctx context.Context, call message) (message, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	conn, err := c.dial(ctx, call)
	if err != nil {
		return message{}, err
	}
	reply, err := receive(conn)
	if reply.Error != "" {
		err = errors.New(reply.Error)
	}
	return reply, err
}

func (c *Client) callBriefly(call message) (message, error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	return c.call(ctx, call)
}

// isAbsent reports whether err means that no keeper is at work: it is not there,
// has just gone, or has not answered.
func isAbsent(err error) bool {
	absences := []error{syscall.ENOENT, syscall.ECONNREFUSED, syscall.ECONNRESET, syscall.EPIPE, io.EOF, net.ErrClosed}
	return slices.ContainsFunc(absences, func(absence error) bool { return errors.Is(err, absence) })
}

// Fetch returns the mounts that the keeper holds, by name. The caller must close them.
func (c *Client) Fetch() (map[string]Files, error) {
	mounts := map[string]Files{}
	for after := ""; ; {
		reply, err := c.callBriefly(message{Verb: list, Name: after})
		switch {
		case isAbsent(err), err == nil && len(reply.files) == 0:
			return mounts, nil
		case err != nil:
			return mounts, fmt.Errorf("cannot ask the keeper at %q for its mounts: %w", c.socket, err)
		}
		mounts[reply.Name], after = reply.files, reply.Name
	}
}

// Hold has keepers hold a mount. Its files must stay open until Drop or Leave.
func (c *Client) Hold(name string, files Files) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.mounts[name] = files
	c.update(message{Verb: hold, Name: name, files: files})
}

// Drop ends Hold.
func (c *Client) Drop(name string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.mounts, name)
	c.update(message{Verb: drop, Name: name})
}

// update tells the keeper of a change, or else has Run start afresh.
func (c *Client) update(change message) {
	if _, err := c.callBriefly(change); err != nil && c.joined != nil {
		_ = c.joined.Close()
		c.joined = nil
	}
}

// Write writes each of writes to fd, and returns how each went. If there is a
// keeper, that does it. The kernel can block such a write, beyond the reach of
// SIGKILL, until Venus has answered a request: it would then neither die nor answer.
func (c *Client) Write(ctx context.Context, fd int, writes [][]byte) (errnos []syscall.Errno, err error) {
	for some := range slices.Chunk(writes, writesPerCall) {
		reply, err := c.call(ctx, message{Verb: write, Writes: some, files: Files{fd}})
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		if err != nil || len(reply.Errnos) != len(some) {
			reply.Errnos = writeEach(fd, some)
		}
		for _, errno := range reply.Errnos {
			errnos = append(errnos, syscall.Errno(errno))
		}
	}
	return errnos, nil
}

// Run hands the mounts to each keeper that comes, until ctx ends. It takes all
// others from it, so every mount that is to last must be held by then.
func (c *Client) Run(ctx context.Context) {
	for last := ""; c.IsWanted() && ctx.Err() == nil; {
		if err := c.attend(ctx); err != nil && !isAbsent(err) && err.Error() != last {
			last = err.Error()
			c.logger.Error("cannot hand the mounts to the keeper", "error", err)
		}
		select {
		case <-time.After(retryAfter):
		case <-ctx.Done():
		}
	}
}

// attend serves one keeper for as long as it stays.
func (c *Client) attend(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	conn, err := c.dial(ctx, message{Verb: join})
	if err != nil {
		return err
	}
	notice, err := receive(conn)
	if notice.Verb == welcome {
		if err = c.handOver(conn); err == nil {
			notice, err = receive(conn)
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.joined = nil; notice.Verb == leaving && !c.left {
		return send(conn, message{Verb: dismiss})
	}
	return err
}

func (c *Client) handOver(conn *net.UnixConn) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.left {
		return errors.New("this Venus has let go of its mounts")
	}
	held, err := c.Fetch()
	for name, files := range held {
		if files.Close(); err == nil && c.mounts[name] == nil {
			_, err = c.callBriefly(message{Verb: drop, Name: name})
		}
	}
	for name, files := range c.mounts {
		if err == nil {
			_, err = c.callBriefly(message{Verb: hold, Name: name, files: files})
		}
	}
	if err == nil {
		c.joined = conn
		c.changed.Raise()
		c.logger.Debug("the keeper holds the mounts", "mounts", len(c.mounts))
	}
	return err
}

// IsJoined reports whether a keeper that is staying holds every mount.
func (c *Client) IsJoined() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.joined != nil
}

// Leave waits until a keeper that is staying holds every mount. From then on
// that keeper cannot stop until another Venus has come.
func (c *Client) Leave(ctx context.Context) error {
	for {
		changed := c.changed.Next()
		c.mu.Lock()
		left := c.joined != nil || len(c.mounts) == 0
		c.left = left
		c.mu.Unlock()
		switch {
		case left:
			return nil
		case !c.IsWanted():
			return errors.New("there is no keeper to leave the mounts with")
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return fmt.Errorf("no keeper has come to %q to take the mounts over: %w", c.socket, ctx.Err())
		}
	}
}
