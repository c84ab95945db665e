package rpc

import (
	"fmt"
	"math"
	"path/filepath"
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// decoder turns messages into values, and remembers the first thing that was
// wrong with them. Neither side trusts what the other sends.
type decoder struct{ err error }

func (d *decoder) check(err error) {
	if d.err == nil && err != nil {
		d.err = protocol.Errorf(protocol.ErrInvalid, "malformed message: %v", err)
	}
}

func (d *decoder) fixed(to, from []byte) {
	if len(from) != 0 && len(from) != len(to) {
		d.check(fmt.Errorf("%d bytes where %d belong", len(from), len(to)))
	}
	copy(to, from)
}

func (d *decoder) small(n uint32) uint8 {
	if n > math.MaxUint8 {
		d.check(fmt.Errorf("%d is out of range", n))
	}
	return uint8(n)
}

func (d *decoder) id(b []byte) (id tree.ID) {
	d.fixed(id[:], b)
	return id
}

func (d *decoder) ref(m *vicepb.Ref) content.Ref {
	r := content.Ref{Size: m.GetSize(), Level: d.small(m.GetLevel())}
	d.fixed(r.Hash[:], m.GetHash())
	d.check(r.Validate())
	return r
}

// refs decodes the chunks that one call names.
func (d *decoder) refs(ms []*vicepb.Ref) []content.Ref {
	if len(ms) > content.MaxCallChunks {
		d.check(fmt.Errorf("a call names at most %d chunks", content.MaxCallChunks))
		return nil
	}
	return each(ms, d.ref)
}

func (d *decoder) link(m *vicepb.Link) tree.Link {
	return tree.Link{Dir: d.id(m.GetDir()), Name: string(m.GetName())}
}

func decodeTraits(m *vicepb.Traits) tree.Traits {
	return tree.Traits{Mode: m.GetMode(), UID: m.GetUid(), GID: m.GetGid(), Target: string(m.GetTarget()), Device: m.GetDevice()}
}

func decodeValue(m *vicepb.Value) tree.Value {
	return tree.Value{Number: m.GetNumber(), Bytes: string(m.GetBytes()), Present: m.GetPresent()}
}

func (d *decoder) seen(m *vicepb.Seen) tree.Seen {
	return tree.Seen{Content: d.ref(m.GetContent()), Stores: each(m.GetStores(), d.id)}
}

func (d *decoder) object(m *vicepb.Object) tree.Object {
	o := tree.Object{
		ID: d.id(m.GetId()), Kind: tree.Kind(d.small(m.GetKind())), Links: each(m.GetLinks(), d.link), Traits: decodeTraits(m.GetTraits()),
		Atime: m.GetAtime(), Mtime: m.GetMtime(), Ctime: m.GetCtime(), Subdirs: m.GetSubdirs(),
		Content: d.ref(m.GetContent()), Version: d.id(m.GetVersion()), Author: m.GetAuthor(), Stamp: m.GetStamp(),
		Ages: tree.Ages{tree.Names: m.GetNamesAge(), tree.Contents: m.GetContentsAge(), tree.Attributes: m.GetAttributesAge()},
	}
	for _, xattr := range m.GetXattrs() {
		if o.Xattrs == nil {
			o.Xattrs = map[string]string{}
		}
		o.Xattrs[string(xattr.GetName())] = string(xattr.GetValue())
	}
	d.check(o.Validate())
	return o
}

func (d *decoder) record(m *vicepb.Record) tree.Record {
	return tree.Record{
		ID: d.id(m.GetId()), Op: tree.Op(d.small(m.GetOp())), Time: m.GetTime(), Object: d.id(m.GetObject()), Kind: tree.Kind(d.small(m.GetKind())),
		From: d.link(m.GetFrom()), To: d.link(m.GetTo()), Replaced: d.id(m.GetReplaced()), Last: m.GetLast(),
		Traits: decodeTraits(m.GetTraits()), Attribute: tree.Attribute(m.GetAttribute()), Was: decodeValue(m.GetWas()), Value: decodeValue(m.GetValue()),
		Content: d.ref(m.GetContent()), Seen: d.seen(m.GetSeen()), Appends: m.GetAppends(),
		Prior: d.prior(m.GetPrior()), ReplacedPrior: d.prior(m.GetReplacedPrior()), Enclosure: d.enclosure(m.GetEnclosure()),
	}
}

func (d *decoder) enclosure(m *vicepb.Enclosure) *tree.Enclosure {
	if m == nil {
		return nil
	}
	access := tree.Access{Mode: m.GetMode(), UID: m.GetUid(), GID: m.GetGid()}
	return &tree.Enclosure{Dir: d.id(m.GetDir()), Access: access, Stamp: m.GetStamp()}
}

func (d *decoder) prior(m *vicepb.Prior) *tree.Prior {
	if m == nil {
		return nil
	}
	access := tree.Access{Mode: m.GetMode(), UID: m.GetUid(), GID: m.GetGid()}
	return &tree.Prior{Stamp: m.GetStamp(), Access: access, Name: d.link(m.GetName()), Seen: d.seen(m.GetSeen())}
}

func decodeSettings(m *vicepb.Settings) protocol.Settings {
	return protocol.Settings{
		Capacity: m.GetCapacity(), Coherence: protocol.Coherence(m.GetCoherence()), OnUpdate: protocol.OnUpdate(m.GetOnUpdate()),
		WriteMode: protocol.WriteMode(m.GetWriteMode()), Ordering: protocol.Ordering(m.GetOrdering()), Locks: protocol.Locks(m.GetLocks()),
		OnMiss: protocol.OnMiss(m.GetOnMiss()), NoPeerFetch: m.GetNoPeerFetch(), Access: decodeAccess(m.GetAccess()),
		Resolvers: each(m.GetResolvers(), func(r *vicepb.Settings_Rule) protocol.ResolverRule {
			return protocol.ResolverRule{Glob: string(r.GetGlob()), Resolver: protocol.Resolver(r.GetResolver())}
		}),
	}
}

func (d *decoder) volume(m *vicepb.Volume) protocol.Volume {
	d.check(protocol.CheckName("volume", m.GetName()))
	for _, name := range m.GetKept() {
		d.check(protocol.CheckName("volume", name))
	}
	if m.GetCaller() != "" {
		d.check(protocol.CheckNode(m.GetCaller()))
	}
	return protocol.Volume{
		ID: d.id(m.GetId()), Name: m.GetName(), Settings: decodeSettings(m.GetSettings()),
		Stamp: m.GetStamp(), Bytes: m.GetBytes(), Objects: m.GetObjects(), Conflicts: m.GetConflicts(), Horizon: m.GetHorizon(), Losses: m.GetLosses(),
		ReadOnly: m.GetReadOnly(), Origin: m.GetOrigin(), Revoked: d.revocations(m.GetRevoked()), Caller: m.GetCaller(),
		Run: m.GetRun(), Runs: d.runs(m.GetRuns()), Handovers: m.GetHandovers(), Kept: m.GetKept(),
	}
}

func (d *decoder) database(m *vicepb.Database) protocol.Database {
	db := protocol.Database{Name: d.link(m.GetName()), OnlyRead: m.GetOnlyRead()}
	copy(db.Files[:], each(m.GetFiles(), func(f *vicepb.Database_File) protocol.DatabaseFile {
		return protocol.DatabaseFile{Object: d.id(f.GetObject()), Seen: d.seen(f.GetSeen()), Local: d.ref(f.GetLocal())}
	}))
	return db
}

func (d *decoder) batch(m *vicepb.Batch) protocol.Batch {
	return protocol.Batch{
		ID: d.id(m.GetId()), Node: m.GetNode(), Records: each(m.GetRecords(), d.record),
		Leading: int(m.GetLeading()), Context: each(m.GetContext(), d.object), Databases: each(m.GetDatabases(), d.database),
		Revision: m.GetRevision(), Atomic: each(m.GetAtomic(), func(set *vicepb.Batch_AtomicSet) protocol.AtomicSet {
			return protocol.AtomicSet{Records: each(set.GetRecords(), d.id)}
		}),
	}
}

func (d *decoder) outcome(m *vicepb.Outcome) protocol.Outcome {
	return protocol.Outcome{
		Stamp: m.GetStamp(),
		Redirects: each(m.GetRedirects(), func(r *vicepb.Outcome_Redirect) protocol.Redirect {
			return protocol.Redirect{From: d.id(r.GetFrom()), To: d.id(r.GetTo())}
		}),
		Refusals: each(m.GetRefusals(), func(r *vicepb.Outcome_Refusal) protocol.Refusal {
			return protocol.Refusal{Record: d.id(r.GetRecord()), Reason: r.GetReason()}
		}),
	}
}

func (d *decoder) path(path []byte) string {
	if len(path) > 0 && (!filepath.IsLocal(string(path)) || slices.Contains(path, 0)) {
		d.check(fmt.Errorf("%.300q is not a path within a volume", path))
	}
	return string(path)
}

func (d *decoder) conflict(m *vicepb.Conflict) protocol.Conflict {
	for _, c := range m.GetCompanions() {
		if !slices.Contains(protocol.DatabaseSuffixes[:], c.GetSuffix()) {
			d.check(fmt.Errorf("%.40q is not the suffix of a database's file", c.GetSuffix()))
		}
	}
	return protocol.Conflict{
		ID: d.id(m.GetId()), Kind: protocol.ConflictKind(m.GetKind()), State: protocol.ConflictState(m.GetState()), Time: m.GetTime(),
		Name: d.link(m.GetName()), Path: d.path(m.GetPath()), KeptName: d.link(m.GetKeptName()), KeptPath: d.path(m.GetKeptPath()),
		LocalNode: m.GetLocalNode(), ServerNode: m.GetServerNode(), Local: d.ref(m.GetLocal()), Server: d.ref(m.GetServer()),
		Record: d.record(m.GetRecord()), Resolver: protocol.Resolver(m.GetResolver()), Database: m.GetDatabase(), Cause: d.path(m.GetCause()),
		Companions: each(m.GetCompanions(), func(c *vicepb.Conflict_Companion) protocol.Companion {
			return protocol.Companion{Suffix: c.GetSuffix(), Local: d.ref(c.GetLocal()), Server: d.ref(c.GetServer())}
		}),
	}
}
