package replica

import (
	"time"

	"github.com/hashicorp/raft"
)

// Raft's main loop waits for the disk, and its timeouts are meant for the network. This
// file keeps a slow disk from being taken for a dead member.

// SetHeartbeatHandler declines Raft's own fast path, which changes the term and the
// role beside Raft's main loop, without a lock. Open installs handleHeartbeat instead.
func (*transport) SetHeartbeatHandler(func(raft.RPC)) {}

// Consumer implements raft.Transport.
func (t *transport) Consumer() <-chan raft.RPC { return t.calls }

// passCalls hands the main loop all calls other than heartbeats.
func (t *transport) passCalls() {
	life := t.replica.life
	for {
		select {
		case call := <-t.NetworkTransport.Consumer():
			select {
			case t.calls <- call:
			case <-life.Done():
			}
		case <-life.Done():
			return
		}
	}
}

// handleHeartbeat hands a heartbeat to the main loop. While that is busy, it answers one
// that would change nothing. The main loop notes its contact with the leader after each append.
func (t *transport) handleHeartbeat(call raft.RPC) {
	const busyAfter = electionTimeout / 16
	request, _ := call.Command.(*raft.AppendEntriesRequest)
	for ticks := time.Tick(busyAfter); ; {
		select {
		case t.calls <- call:
			return
		case <-t.replica.life.Done():
			call.Respond(nil, errStopping)
			return
		case <-ticks:
		}
		if node := t.replica.raft; node.State() == raft.Follower && node.CurrentTerm() == request.Term {
			header := raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(t.replica.Disk())}
			call.Respond(&raft.AppendEntriesResponse{RPCHeader: header, Term: request.Term, LastLog: node.LastIndex(), Success: true}, nil)
			return
		}
	}
}

// paceElections doubles the time that a candidate waits for votes with each term that passes
// without a leader. A vote takes three syncs, so on slow disks none would arrive in time.
// Terms pass only while a majority can be reached, so a partition lengthens nothing.
func (r *Replica) paceElections() {
	const mostDoublings = 6
	ledTerm := r.raft.CurrentTerm()
	for ticks := time.Tick(electionTimeout / 8); ; {
		select {
		case <-ticks:
		case <-r.life.Done():
			return
		}
		term := r.raft.CurrentTerm()
		if _, leader := r.raft.LeaderWithID(); leader != "" {
			ledTerm = term
		}
		timeout := electionTimeout<<min(term-ledTerm, mostDoublings) + time.Millisecond
		if timeout != r.raft.ReloadableConfig().ElectionTimeout {
			r.tune(func(settings *raft.ReloadableConfig) { settings.ElectionTimeout = timeout })
		}
	}
}
