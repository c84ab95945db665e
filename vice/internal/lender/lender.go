// Package lender connects nodes' streams to the leader's tables of delegations. It supplies
// what a delegation.Table leaves out: the lock, the clock and a queue for each stream.
package lender

import (
	"maps"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Lender has a table for each volume that is in use. It is safe for concurrent use.
type Lender struct {
	leadsSince func() time.Time

	mu sync.Mutex
	// reign is when the reign that volumes belong to began.
	reign   time.Time
	volumes map[tree.ID]*volume
	// created has the volumes that this server has lately begun to create, and when.
	created map[tree.ID]time.Time
}

// New returns a Lender for a server whose present reign began at leadsSince. The caller must
// end every stream when a reign ends.
func New(leadsSince func() time.Time) *Lender {
	return &Lender{leadsSince: leadsSince, volumes: map[tree.ID]*volume{}, created: map[tree.ID]time.Time{}}
}

// Creating announces a new volume. No earlier leader has lent any of it, so it needs no grace period.
func (l *Lender) Creating(id tree.ID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	maps.DeleteFunc(l.created, func(_ tree.ID, at time.Time) bool { return time.Since(at) > delegation.Grace })
	l.created[id] = time.Now()
}

// Open begins a stream with a valid Hello, from a node that may have the allowed rights.
func (l *Lender) Open(id tree.ID, hello delegation.Hello, allowed delegation.Rights) (*Stream, error) {
	v := l.lockVolume(id)
	defer v.mu.Unlock()
	defer v.advance()
	if err := v.table.Open(time.Now(), hello, allowed); err != nil {
		return nil, protocol.Errorf(protocol.ErrUnavailable, "%v", err)
	}
	s := newStream(v, delegation.Holder{Node: hello.Node, Session: hello.Session})
	if earlier := v.streams[s.holder]; earlier != nil {
		earlier.fail(errReplaced)
	}
	v.streams[s.holder] = s
	return s, nil
}

// lockVolume returns the volume's table for this reign.
func (l *Lender) lockVolume(id tree.ID) *volume {
	for {
		v := l.volume(id)
		v.mu.Lock()
		if !v.isRetired {
			return v
		}
		v.mu.Unlock()
	}
}

func (l *Lender) volume(id tree.ID) *volume {
	l.mu.Lock()
	defer l.mu.Unlock()
	if reign := l.leadsSince(); !reign.Equal(l.reign) {
		l.reign = reign
		clear(l.volumes)
	}
	if v := l.volumes[id]; v != nil {
		return v
	}
	graceEnds := l.reign.Add(delegation.Grace)
	if l.created[id].After(l.reign) {
		graceEnds = time.Time{}
	}
	v := &volume{lender: l, id: id, table: delegation.NewTable(graceEnds), streams: map[delegation.Holder]*Stream{}}
	l.volumes[id] = v
	return v
}

func (l *Lender) forget(v *volume) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.volumes[v.id] == v {
		delete(l.volumes, v.id)
	}
}

// volume is one table and its streams. Its lock comes before the Lender's.
type volume struct {
	lender *Lender
	id     tree.ID

	mu    sync.Mutex
	table *delegation.Table
	// streams has exactly the sessions that are open in table.
	streams map[delegation.Holder]*Stream
	timer   *time.Timer
	// isRetired says that the table has become empty, and the Lender has forgotten it.
	isRetired bool
}

// advance follows each event, with v.mu held.
func (v *volume) advance() {
	send, next := v.table.Advance(time.Now())
	for _, m := range send {
		v.streams[m.To].push(m.ViceMessage)
	}
	if v.timer != nil {
		v.timer.Stop()
	}
	if !next.IsZero() {
		v.timer = time.AfterFunc(time.Until(next), func() {
			v.mu.Lock()
			defer v.mu.Unlock()
			v.advance()
		})
	}
	if v.table.IsEmpty() {
		v.isRetired = true
		v.lender.forget(v)
	}
}
