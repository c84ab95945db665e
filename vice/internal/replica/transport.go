package replica

import (
	"context"
	"io"
	"net"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
)

// callTimeout bounds one of Raft's calls, and the wait for a member that is down.
const callTimeout = 5 * time.Second

// transport is Raft's own transport, over tunnels through Vice's one port.
// Raft tells it a disk and an address, of which it would use only the second;
// so each call below joins the two.
type transport struct {
	*raft.NetworkTransport
	replica  *Replica
	incoming chan net.Conn
	// calls are for Raft's main loop.
	calls chan raft.RPC
}

func newTransport(r *Replica, logger hclog.Logger) *transport {
	t := &transport{replica: r, incoming: make(chan net.Conn), calls: make(chan raft.RPC)}
	t.NetworkTransport = raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: tunnels{t}, Logger: logger, Timeout: callTimeout, MaxPool: 3, MaxRPCsInFlight: 1, MsgpackUseNewTimeFormat: true,
	})
	return t
}

func target(id raft.ServerID, address raft.ServerAddress) raft.ServerAddress {
	return raft.ServerAddress(id) + "@" + address
}

func (t *transport) AppendEntries(id raft.ServerID, address raft.ServerAddress, request *raft.AppendEntriesRequest, reply *raft.AppendEntriesResponse) error {
	return t.NetworkTransport.AppendEntries(id, target(id, address), request, reply)
}

func (t *transport) RequestVote(id raft.ServerID, address raft.ServerAddress, request *raft.RequestVoteRequest, reply *raft.RequestVoteResponse) error {
	return t.NetworkTransport.RequestVote(id, target(id, address), request, reply)
}

func (t *transport) RequestPreVote(id raft.ServerID, address raft.ServerAddress, request *raft.RequestPreVoteRequest, reply *raft.RequestPreVoteResponse) error {
	return t.NetworkTransport.RequestPreVote(id, target(id, address), request, reply)
}

func (t *transport) TimeoutNow(id raft.ServerID, address raft.ServerAddress, request *raft.TimeoutNowRequest, reply *raft.TimeoutNowResponse) error {
	return t.NetworkTransport.TimeoutNow(id, target(id, address), request, reply)
}

// InstallSnapshot sends a dump in place of the empty snapshot. Raft tries again
// and again while a member is down, so the dump is made only once it answers.
func (t *transport) InstallSnapshot(id raft.ServerID, address raft.ServerAddress, request *raft.InstallSnapshotRequest, reply *raft.InstallSnapshotResponse, _ io.Reader) error {
	probe, err := tunnels{t}.Dial(target(id, address), callTimeout)
	if err != nil {
		return err
	}
	_ = probe.Close() // nothing was sent
	dump, size, err := t.replica.snapshots.Dump()
	if err != nil {
		return err
	}
	defer dump.Close()
	t.replica.config.Logger.Info("sending a member all metadata", "member", seatOf(id, address).Name, "bytes", size)
	request.Size = size
	return t.NetworkTransport.InstallSnapshot(id, target(id, address), request, reply, dump)
}

// Accept hands Raft a connection from another member.
func (r *Replica) Accept(ctx context.Context, conn net.Conn) error {
	select {
	case r.transport.incoming <- conn:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-r.life.Done():
		return errStopping
	}
}

// tunnels implements raft.StreamLayer.
type tunnels struct{ *transport }

func (t tunnels) Dial(to raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	disk, address, _ := strings.Cut(string(to), "@")
	seat := seatOf(raft.ServerID(disk), raft.ServerAddress(address))
	ctx, cancel := context.WithTimeout(t.replica.life, timeout)
	defer cancel()
	return t.replica.link(seat.Name, seat.Address).Tunnel(ctx, seat.Disk)
}

func (t tunnels) Accept() (net.Conn, error) {
	select {
	case conn := <-t.incoming:
		return conn, nil
	case <-t.replica.life.Done():
		return nil, net.ErrClosed
	}
}

// Close has nothing to do: tunnels end with the member's life.
func (tunnels) Close() error { return nil }

// Addr is what Raft signs its votes with, so it must not change.
func (t tunnels) Addr() net.Addr { return &net.UnixAddr{Name: t.replica.Disk()} }
