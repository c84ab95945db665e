package rpc

import (
	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
)

func encodeScope(s delegation.Scope) *vicepb.Scope {
	return &vicepb.Scope{Path: []byte(s.Path), Rights: uint32(s.Rights)}
}

func (d *decoder) scope(m *vicepb.Scope) delegation.Scope {
	return delegation.Scope{Path: delegation.Path(m.GetPath()), Rights: delegation.Rights(d.small(m.GetRights()))}
}

func encodeDelegation(lent delegation.Delegation) *vicepb.Delegation {
	return &vicepb.Delegation{Id: lent.ID, Scopes: each(lent.Scopes, encodeScope), Except: each(lent.Except, encodeScope)}
}

func (d *decoder) delegation(m *vicepb.Delegation) delegation.Delegation {
	return delegation.Delegation{ID: m.GetId(), Scopes: each(m.GetScopes(), d.scope), Except: each(m.GetExcept(), d.scope)}
}

func encodeNodeMessage(from delegation.NodeMessage) *vicepb.NodeMessage {
	m := &vicepb.NodeMessage{}
	if h := from.Hello; h != nil {
		m.Hello = &vicepb.NodeMessage_Hello{Node: h.Node, Session: h.Session[:], Attempt: h.Attempt, Held: each(h.Held, encodeDelegation)}
	}
	if r := from.Request; r != nil {
		m.Request = &vicepb.NodeMessage_Request{Id: r.ID, Needs: each(r.Needs, encodeScope)}
	}
	if from.Keep != nil {
		m.Keep = encodeDelegation(*from.Keep)
	}
	return m
}

func (d *decoder) nodeMessage(m *vicepb.NodeMessage) (to delegation.NodeMessage) {
	if h := m.GetHello(); h != nil {
		to.Hello = &delegation.Hello{Node: h.GetNode(), Attempt: h.GetAttempt(), Held: each(h.GetHeld(), d.delegation)}
		d.fixed(to.Hello.Session[:], h.GetSession())
	}
	if r := m.GetRequest(); r != nil {
		to.Request = &delegation.Request{ID: r.GetId(), Needs: each(r.GetNeeds(), d.scope)}
	}
	if m.GetKeep() != nil {
		to.Keep = new(d.delegation(m.GetKeep()))
	}
	d.check(to.Validate())
	return to
}

func encodeViceMessage(from delegation.ViceMessage) *vicepb.ViceMessage {
	m := &vicepb.ViceMessage{Revoked: from.Revoked}
	if w := from.Welcome; w != nil {
		m.Welcome = &vicepb.ViceMessage_Welcome{Refused: w.Refused}
	}
	if g := from.Grant; g != nil {
		m.Grant = &vicepb.ViceMessage_Grant{
			Delegation: encodeDelegation(g.Delegation), Stamp: g.Stamp, Locked: each(g.Locked, encodeID), AreAllLocked: g.AreAllLocked,
		}
	}
	if w := from.Waiting; w != nil {
		m.Waiting = &vicepb.ViceMessage_Waiting{Id: w.ID, Node: w.Node}
	}
	if r := from.Recall; r != nil {
		m.Recall = &vicepb.ViceMessage_Recall{Needs: each(r.Needs, encodeScope)}
	}
	return m
}

func (d *decoder) viceMessage(m *vicepb.ViceMessage) (to delegation.ViceMessage) {
	to.Revoked = m.GetRevoked()
	if w := m.GetWelcome(); w != nil {
		to.Welcome = &delegation.Welcome{Refused: w.GetRefused()}
	}
	if g := m.GetGrant(); g != nil {
		to.Grant = &delegation.Grant{
			Delegation: d.delegation(g.GetDelegation()), Stamp: g.GetStamp(), Locked: each(g.GetLocked(), d.id), AreAllLocked: g.GetAreAllLocked(),
		}
	}
	if w := m.GetWaiting(); w != nil {
		to.Waiting = &delegation.Waiting{ID: w.GetId(), Node: w.GetNode()}
	}
	if r := m.GetRecall(); r != nil {
		to.Recall = &delegation.Recall{Needs: each(r.GetNeeds(), d.scope)}
	}
	d.check(to.Validate())
	return to
}
