package lender

import (
	"context"
	"time"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// maxQueued bounds the messages that wait for a node that does not read them.
const maxQueued = 1 << 14

var (
	errReplaced = protocol.Errorf(protocol.ErrUnavailable, "the node has opened a later stream")
	errTooSlow  = protocol.Errorf(protocol.ErrUnavailable, "the node has left %d messages unread", maxQueued)
)

// Stream is the table's end of one node's stream. It must be ended with Break or Leave.
type Stream struct {
	volume *volume
	holder delegation.Holder
	// failed ends when the stream can no longer be served, and has the reason as its cause.
	failed context.Context
	fail   context.CancelCauseFunc
	// queue is guarded by the volume's lock. ready has a value if it may be non-empty.
	queue []delegation.ViceMessage
	ready chan struct{}
}

func newStream(v *volume, holder delegation.Holder) *Stream {
	s := &Stream{volume: v, holder: holder, ready: make(chan struct{}, 1)}
	s.failed, s.fail = context.WithCancelCause(context.Background())
	return s
}

// Failed is closed once the stream must be ended, for the reason that Err gives.
func (s *Stream) Failed() <-chan struct{} { return s.failed.Done() }

// Err says why the stream has failed.
func (s *Stream) Err() error { return context.Cause(s.failed) }

// push never waits, so a slow node holds up no other.
func (s *Stream) push(m delegation.ViceMessage) {
	if len(s.queue) >= maxQueued {
		s.fail(errTooSlow)
	}
	if s.Err() != nil { // the node must not get a message that follows a lost one
		return
	}
	s.queue = append(s.queue, m)
	select {
	case s.ready <- struct{}{}:
	default:
	}
}

// Next waits for the messages that are to be sent next. It returns none once ctx has ended.
func (s *Stream) Next(ctx context.Context) (messages []delegation.ViceMessage) {
	for len(messages) == 0 {
		select {
		case <-s.ready:
		case <-ctx.Done():
			return nil
		}
		s.volume.mu.Lock()
		messages, s.queue = s.queue, nil
		s.volume.mu.Unlock()
	}
	return messages
}

// Receive takes a valid message from the node.
func (s *Stream) Receive(m delegation.NodeMessage) {
	s.report(func(v *volume) {
		if err := v.table.Receive(time.Now(), s.holder, m); err != nil {
			s.fail(protocol.Errorf(protocol.ErrInvalid, "%v", err))
		}
	})
}

// Break ends the stream, unless it has ended. The session keeps its delegations for its next one.
func (s *Stream) Break() {
	s.report(func(v *volume) {
		v.table.Break(time.Now(), s.holder)
		delete(v.streams, s.holder)
	})
}

// Leave ends the stream and the session.
func (s *Stream) Leave() {
	s.report(func(v *volume) {
		v.table.Leave(s.holder)
		delete(v.streams, s.holder)
	})
}

// report tells the table of an event, if s is still its session's stream.
func (s *Stream) report(event func(*volume)) {
	v := s.volume
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.streams[s.holder] == s {
		event(v)
		v.advance()
	}
}
