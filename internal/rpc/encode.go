package rpc

import (
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// each converts a slice; no elements give nil.
func each[From, To any](items []From, convert func(From) To) []To {
	if len(items) == 0 {
		return nil
	}
	converted := make([]To, len(items))
	for i, item := range items {
		converted[i] = convert(item)
	}
	return converted
}

func encodeID(id tree.ID) []byte {
	if id.IsZero() {
		return nil
	}
	return id[:]
}

func encodeRef(r content.Ref) *vicepb.Ref {
	if r.IsZero() {
		return nil
	}
	return &vicepb.Ref{Hash: r.Hash[:], Size: r.Size, Level: uint32(r.Level)}
}

func encodeLink(l tree.Link) *vicepb.Link {
	if l == (tree.Link{}) {
		return nil
	}
	return &vicepb.Link{Dir: encodeID(l.Dir), Name: []byte(l.Name)}
}

func encodeTraits(t tree.Traits) *vicepb.Traits {
	if t == (tree.Traits{}) {
		return nil
	}
	return &vicepb.Traits{Mode: t.Mode, Uid: t.UID, Gid: t.GID, Target: []byte(t.Target), Device: t.Device}
}

func encodeValue(v tree.Value) *vicepb.Value {
	if v == (tree.Value{}) {
		return nil
	}
	return &vicepb.Value{Number: v.Number, Bytes: []byte(v.Bytes), Present: v.Present}
}

func encodeSeen(s tree.Seen) *vicepb.Seen {
	if s.Content.IsZero() && len(s.Stores) == 0 {
		return nil
	}
	return &vicepb.Seen{Content: encodeRef(s.Content), Stores: each(s.Stores, encodeID)}
}

func encodeObject(o tree.Object) *vicepb.Object {
	m := &vicepb.Object{
		Id: encodeID(o.ID), Kind: uint32(o.Kind), Links: each(o.Links, encodeLink), Traits: encodeTraits(o.Traits),
		Atime: o.Atime, Mtime: o.Mtime, Ctime: o.Ctime, Subdirs: o.Subdirs,
		Content: encodeRef(o.Content), Version: encodeID(o.Version), Author: o.Author, Stamp: o.Stamp,
		NamesAge: o.Ages[tree.Names], ContentsAge: o.Ages[tree.Contents], AttributesAge: o.Ages[tree.Attributes],
	}
	for name, value := range o.Xattrs {
		m.Xattrs = append(m.Xattrs, &vicepb.Object_Xattr{Name: []byte(name), Value: []byte(value)})
	}
	return m
}

func encodeRecord(r tree.Record) *vicepb.Record {
	return &vicepb.Record{
		Id: encodeID(r.ID), Op: uint32(r.Op), Time: r.Time, Object: encodeID(r.Object), Kind: uint32(r.Kind),
		From: encodeLink(r.From), To: encodeLink(r.To), Replaced: encodeID(r.Replaced), Last: r.Last,
		Traits: encodeTraits(r.Traits), Attribute: []byte(r.Attribute), Was: encodeValue(r.Was), Value: encodeValue(r.Value),
		Content: encodeRef(r.Content), Seen: encodeSeen(r.Seen), Appends: r.Appends,
		Prior: encodePrior(r.Prior), ReplacedPrior: encodePrior(r.ReplacedPrior), Enclosure: encodeEnclosure(r.Enclosure),
	}
}

func encodeEnclosure(e *tree.Enclosure) *vicepb.Enclosure {
	if e == nil {
		return nil
	}
	return &vicepb.Enclosure{Dir: encodeID(e.Dir), Mode: e.Access.Mode, Uid: e.Access.UID, Gid: e.Access.GID, Stamp: e.Stamp}
}

func encodePrior(p *tree.Prior) *vicepb.Prior {
	if p == nil {
		return nil
	}
	return &vicepb.Prior{Stamp: p.Stamp, Mode: p.Access.Mode, Uid: p.Access.UID, Gid: p.Access.GID, Name: encodeLink(p.Name), Seen: encodeSeen(p.Seen)}
}

func encodeSettings(s protocol.Settings) *vicepb.Settings {
	return &vicepb.Settings{
		Capacity: s.Capacity, Coherence: string(s.Coherence), OnUpdate: string(s.OnUpdate), WriteMode: string(s.WriteMode), Locks: string(s.Locks),
		Ordering: string(s.Ordering), OnMiss: string(s.OnMiss), NoPeerFetch: s.NoPeerFetch, Access: encodeAccess(s.Access),
		Resolvers: each(s.Resolvers, func(r protocol.ResolverRule) *vicepb.Settings_Rule {
			return &vicepb.Settings_Rule{Glob: []byte(r.Glob), Resolver: string(r.Resolver)}
		}),
	}
}

func encodeVolume(v protocol.Volume) *vicepb.Volume {
	return &vicepb.Volume{
		Id: encodeID(v.ID), Name: v.Name, Settings: encodeSettings(v.Settings),
		Stamp: v.Stamp, Bytes: v.Bytes, Objects: v.Objects, Conflicts: v.Conflicts, Horizon: v.Horizon, Losses: v.Losses,
		ReadOnly: v.ReadOnly, Origin: v.Origin, Revoked: each(v.Revoked, encodeRevocation), Caller: v.Caller,
		Run: v.Run, Runs: each(v.Runs, encodeRun), Handovers: v.Handovers, Kept: v.Kept,
	}
}

func encodeDatabase(d protocol.Database) *vicepb.Database {
	return &vicepb.Database{
		Name: encodeLink(d.Name), OnlyRead: d.OnlyRead,
		Files: each(d.Files[:], func(f protocol.DatabaseFile) *vicepb.Database_File {
			return &vicepb.Database_File{Object: encodeID(f.Object), Seen: encodeSeen(f.Seen), Local: encodeRef(f.Local)}
		}),
	}
}

func encodeBatch(volume tree.ID, b protocol.Batch) *vicepb.Batch {
	return &vicepb.Batch{
		Volume: encodeID(volume), Id: encodeID(b.ID), Node: b.Node, Records: each(b.Records, encodeRecord),
		Leading: uint32(b.Leading), Context: each(b.Context, encodeObject), Databases: each(b.Databases, encodeDatabase),
		Revision: b.Revision, Atomic: each(b.Atomic, func(set protocol.AtomicSet) *vicepb.Batch_AtomicSet {
			return &vicepb.Batch_AtomicSet{Records: each(set.Records, encodeID)}
		}),
	}
}

func encodeOutcome(o protocol.Outcome) *vicepb.Outcome {
	return &vicepb.Outcome{
		Stamp: o.Stamp,
		Redirects: each(o.Redirects, func(r protocol.Redirect) *vicepb.Outcome_Redirect {
			return &vicepb.Outcome_Redirect{From: encodeID(r.From), To: encodeID(r.To)}
		}),
		Refusals: each(o.Refusals, func(r protocol.Refusal) *vicepb.Outcome_Refusal {
			return &vicepb.Outcome_Refusal{Record: encodeID(r.Record), Reason: r.Reason}
		}),
	}
}

func encodeConflict(c protocol.Conflict) *vicepb.Conflict {
	return &vicepb.Conflict{
		Id: encodeID(c.ID), Kind: string(c.Kind), State: string(c.State), Time: c.Time,
		Name: encodeLink(c.Name), Path: []byte(c.Path), KeptName: encodeLink(c.KeptName), KeptPath: []byte(c.KeptPath),
		LocalNode: c.LocalNode, ServerNode: c.ServerNode, Local: encodeRef(c.Local), Server: encodeRef(c.Server),
		Record: encodeRecord(c.Record), Resolver: string(c.Resolver), Database: c.Database, Cause: []byte(c.Cause),
		Companions: each(c.Companions, func(c protocol.Companion) *vicepb.Conflict_Companion {
			return &vicepb.Conflict_Companion{Suffix: c.Suffix, Local: encodeRef(c.Local), Server: encodeRef(c.Server)}
		}),
	}
}
