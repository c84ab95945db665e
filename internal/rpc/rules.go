package rpc

import (
	"bytes"
	"errors"

	"github.com/zeebo/blake3"
	"google.golang.org/protobuf/proto"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// A volume's rules are its settings and the revocations. They can name thousands of
// nodes and seldom change, so a state leaves them out if its receiver has them.

// rules are those that one call knows its client to have.
type rules struct {
	digest []byte
	// only has nothing but the rules. The server does without.
	only *vicepb.Volume
}

func rulesOf(m *vicepb.Volume) rules {
	only := &vicepb.Volume{Settings: m.GetSettings(), Revoked: m.GetRevoked()}
	data, _ := proto.MarshalOptions{Deterministic: true}.Marshal(only) // what fails here cannot be sent either
	sum := blake3.Sum256(data)
	return rules{digest: sum[:16], only: only}
}

// encode is encodeVolume for a client that has r.
func (r *rules) encode(v protocol.Volume) *vicepb.Volume {
	m := encodeVolume(v)
	now := rulesOf(m).digest
	if bytes.Equal(now, r.digest) {
		m.Settings, m.Revoked, m.SameRules = nil, nil, true
	}
	r.digest = now
	return m
}

// states decodes the states of one volume that one call brings.
type states struct {
	client *Client
	volume tree.ID
	rules
}

func (c *Client) states(volume tree.ID) *states {
	stored, _ := c.rules.Load(volume)
	known, _ := stored.(rules)
	return &states{client: c, volume: volume, rules: known}
}

func (s *states) decode(d *decoder, m *vicepb.Volume) protocol.Volume {
	switch {
	case !m.GetSameRules():
		s.rules = rulesOf(m)
		s.client.rules.Store(s.volume, s.rules)
	case s.only == nil:
		d.check(errors.New("a volume's settings are left out, and were never sent"))
	default:
		m.Settings, m.Revoked = s.only.GetSettings(), s.only.GetRevoked()
	}
	v := d.volume(m)
	if v.ID != s.volume {
		d.check(errors.New("the answer is about another volume"))
	}
	return v
}
