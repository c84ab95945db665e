package keeper

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"
)

const retryAfter = 50 * time.Millisecond

var errStopped = errors.New("the keeper has stopped")

// Keeper holds the mounts of one Venus. It is safe for concurrent use.
type Keeper struct {
	listener *net.UnixListener
	logger   *slog.Logger
	// stopping ends when Stop begins, dismissed when a Venus agrees, and running at Close.
	stopping, dismissed, running context.Context
	beginStop, dismiss, end      context.CancelFunc

	mu     sync.Mutex
	mounts map[string]Files
}

// Start starts a keeper. A socket that begins with @ is an abstract one.
func Start(socket string, logger *slog.Logger) (*Keeper, error) {
	listener, err := listen(socket)
	if err != nil {
		return nil, fmt.Errorf("the keeper cannot listen at %q: %w", socket, err)
	}
	k := &Keeper{listener: listener, logger: logger, mounts: map[string]Files{}}
	k.running, k.end = context.WithCancel(context.Background())
	k.stopping, k.beginStop = context.WithCancel(k.running)
	k.dismissed, k.dismiss = context.WithCancel(k.running)
	go k.accept()
	return k, nil
}

func listen(socket string) (*net.UnixListener, error) {
	address := &net.UnixAddr{Net: network, Name: socket}
	if strings.HasPrefix(socket, "@") {
		return net.ListenUnix(network, address)
	}
	if conn, err := net.DialUnix(network, nil, address); err == nil {
		return nil, errors.Join(errors.New("another keeper is running there"), conn.Close())
	}
	if info, err := os.Lstat(socket); err == nil && info.Mode().Type() == fs.ModeSocket {
		_ = os.Remove(socket) // listening reports a failure
	}
	if err := os.MkdirAll(filepath.Dir(socket), 0o700); err != nil {
		return nil, err
	}
	return net.ListenUnix(network, address)
}

func (k *Keeper) accept() {
	for k.running.Err() == nil {
		conn, err := k.listener.AcceptUnix()
		if err != nil {
			time.Sleep(retryAfter)
			continue
		}
		go func() {
			defer conn.Close()
			defer context.AfterFunc(k.running, func() { _ = conn.Close() })()
			if err := checkPeer(conn); err != nil {
				k.logger.Warn("the keeper has refused a call", "reason", err)
			} else if call, err := receive(conn); err == nil {
				_ = k.answer(conn, call) // a caller that has gone needs no answer
			}
		}()
	}
}

func (k *Keeper) answer(conn *net.UnixConn, call message) error {
	defer func() { call.files.Close() }()
	switch {
	case call.Verb == join:
		return k.attend(conn)
	case call.Verb == write && len(call.files) == 1:
		return send(conn, message{Errnos: writeEach(call.files[0], call.Writes)})
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	var reply message
	switch {
	case k.running.Err() != nil:
		return errStopped
	case call.Verb == list:
		k.dropDead()
		names := slices.Sorted(maps.Keys(k.mounts))
		if next := slices.IndexFunc(names, func(name string) bool { return name > call.Name }); next >= 0 {
			reply = message{Name: names[next], files: k.mounts[names[next]]}
		}
	case call.Verb == hold && len(call.files) > 0:
		k.mounts[call.Name], call.files = call.files, k.mounts[call.Name]
	case call.Verb == drop:
		k.drop(call.Name)
	default:
		reply.Error = fmt.Sprintf("the keeper does not understand this %.20q call", call.Verb)
	}
	return send(conn, reply)
}

// attend tells a Venus when the keeper wants to stop, and hears its answer.
func (k *Keeper) attend(conn *net.UnixConn) error {
	if k.stopping.Err() == nil {
		if err := send(conn, message{Verb: welcome}); err != nil {
			return err
		}
	}
	defer context.AfterFunc(k.stopping, func() { _ = send(conn, message{Verb: leaving}) })()
	answer, err := receive(conn)
	if answer.files.Close(); answer.Verb == dismiss {
		k.dismiss()
	}
	return err
}

// drop needs k.mu held, as does dropDead.
func (k *Keeper) drop(name string) {
	k.mounts[name].Close()
	delete(k.mounts, name)
}

func (k *Keeper) dropDead() {
	for name, files := range k.mounts {
		if !files.isAlive() {
			k.drop(name)
		}
	}
}

// HasMounts reports whether the keeper holds a mount that the kernel still has.
func (k *Keeper) HasMounts() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.dropDead()
	return len(k.mounts) > 0
}

// Stop is Close once no mount depends on this keeper: a Venus that is staying
// serves them all. If ctx ends first, it closes all the same and says so.
func (k *Keeper) Stop(ctx context.Context) error {
	defer k.Close()
	k.beginStop()
	for !k.endIfIdle() {
		select {
		case <-k.dismissed.Done():
			return nil
		case <-time.After(retryAfter):
		case <-ctx.Done():
			return fmt.Errorf("no Venus has come to take the mounts over, so they are lost: %w", ctx.Err())
		}
	}
	return nil
}

// endIfIdle makes sure that a keeper without mounts accepts none.
func (k *Keeper) endIfIdle() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.dropDead(); len(k.mounts) == 0 {
		k.end()
	}
	return len(k.mounts) == 0
}

// Close lets go of the mounts at once. Those that no Venus serves are dead from then on.
func (k *Keeper) Close() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.end()
	_ = k.listener.Close() // fails only the second time
	for name := range k.mounts {
		k.drop(name)
	}
}
