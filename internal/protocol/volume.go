package protocol

import (
	"cmp"
	"errors"
	"slices"

	"github.com/kubecoda/kubecoda/internal/glob"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/runs"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Volume is a volume's settings and totals at one stamp.
type Volume struct {
	// ID differs between volumes that have had the same name.
	ID       tree.ID  `cbor:"1,keyasint"`
	Name     string   `cbor:"2,keyasint"`
	Settings Settings `cbor:"3,keyasint"`
	// Stamp is the version stamp. Each commit raises it.
	Stamp uint64 `cbor:"4,keyasint"`
	// Bytes adds up the sizes of the files.
	Bytes   int64 `cbor:"5,keyasint"`
	Objects int64 `cbor:"6,keyasint"`
	// Conflicts counts the open conflict records.
	Conflicts int64 `cbor:"7,keyasint"`
	// Horizon is the oldest stamp from which Changes can bring a node up to
	// date. A node that is further behind must check all that it has cached.
	Horizon uint64 `cbor:"8,keyasint,omitzero"`
	// ReadOnly marks a snapshot, or a volume that the caller may only read. Vice
	// refuses every record for it.
	ReadOnly bool `cbor:"9,keyasint,omitzero"`
	// Losses is not 0 while the server that answers has lost chunks of the volume, and changes
	// when it has lost more. Service.Mend names them.
	Losses uint64 `cbor:"-"`
	// Origin is the name of the volume that this is a snapshot or clone of.
	Origin string `cbor:"10,keyasint,omitzero"`
	// Revoked are the group's revocations.
	Revoked Revocations `cbor:"11,keyasint,omitempty"`
	// Caller is the name of the node that has asked, by its certificate. Vice puts
	// it on the node's changes, whatever name the node gives.
	Caller string `cbor:"12,keyasint,omitzero"`
	// Run is that of the commit at Stamp, or 0 if a server of an earlier release has made it or told of it.
	Run uint64 `cbor:"13,keyasint,omitzero"`
	// Runs are those after the position that the caller has presented, or all if that has no run.
	Runs []runs.Run `cbor:"-"`
	// Handovers rises at the volume's first reservation, and when a node asks for a claim that another has reserved.
	Handovers uint64 `cbor:"14,keyasint,omitzero"`
	// Kept names the latest volumes that have taken the changes of preempted nodes. Some may have been deleted.
	Kept []string `cbor:"15,keyasint,omitempty"`
}

// Settings are what a volume's owner chooses.
type Settings struct {
	// Capacity bounds Volume.Bytes; 0 sets no bound.
	Capacity int64 `cbor:"1,keyasint,omitzero"`
	// Resolvers are tried in order; the first whose glob matches decides.
	Resolvers []ResolverRule `cbor:"2,keyasint,omitempty"`

	Coherence Coherence `cbor:"3,keyasint,omitzero"`
	OnUpdate  OnUpdate  `cbor:"4,keyasint,omitzero"`
	WriteMode WriteMode `cbor:"5,keyasint,omitzero"`
	Locks     Locks     `cbor:"6,keyasint,omitzero"`
	OnMiss    OnMiss    `cbor:"7,keyasint,omitzero"`
	// NoPeerFetch keeps nodes from fetching contents from each other.
	NoPeerFetch bool     `cbor:"8,keyasint,omitzero"`
	Ordering    Ordering `cbor:"9,keyasint,omitzero"`

	Access Access `cbor:"16,keyasint,omitzero"`
}

// Resolver says what happens when two nodes have written one file.
type Resolver string

// The resolvers.
const (
	KeepBoth     Resolver = "KeepBoth"
	MergeText    Resolver = "MergeText"
	Append       Resolver = "Append"
	PreferServer Resolver = "PreferServer"
	PreferLocal  Resolver = "PreferLocal"
)

// Resolvers lists every resolver.
func Resolvers() []Resolver {
	return []Resolver{KeepBoth, MergeText, Append, PreferServer, PreferLocal}
}

// ResolverRule chooses a resolver for some files. A Glob without a slash
// matches a file's name; one with a slash, its path from the volume's root.
type ResolverRule struct {
	Glob     string   `cbor:"1,keyasint"`
	Resolver Resolver `cbor:"2,keyasint"`
}

const maxResolverRules = 64

// The words that each setting allows.
var (
	CoherenceChoices = []Coherence{Auto, VolumeCallbacks, FileCallbacks, ValidateOnOpen}
	OnUpdateChoices  = []OnUpdate{Invalidate, Push}
	WriteModeChoices = []WriteMode{WriteBack, WriteThrough}
	OrderingChoices  = []Ordering{Ordered, Independent}
	OnMissChoices    = []OnMiss{FailOnMiss, WaitOnMiss}
	LocksChoices     = []Locks{ConnectedLocks, NodeLocks, ClusterLocks}
)

// WithDefaults spells out the choices that s leaves empty.
func (s Settings) WithDefaults() Settings {
	s.Coherence, s.OnUpdate, s.WriteMode = cmp.Or(s.Coherence, Auto), cmp.Or(s.OnUpdate, Invalidate), cmp.Or(s.WriteMode, WriteBack)
	s.Ordering, s.Locks, s.OnMiss = cmp.Or(s.Ordering, Ordered), cmp.Or(s.Locks, ConnectedLocks), cmp.Or(s.OnMiss, FailOnMiss)
	return s
}

// Validate refuses settings that cannot work.
func (s Settings) Validate() error {
	if s.Capacity < 0 {
		return Errorf(ErrInvalid, "capacity must not be negative")
	}
	if len(s.Resolvers) > maxResolverRules {
		return Errorf(ErrInvalid, "%d resolvers are more than the %d allowed", len(s.Resolvers), maxResolverRules)
	}
	for _, rule := range s.Resolvers {
		if !slices.Contains(Resolvers(), rule.Resolver) {
			return Errorf(ErrInvalid, "unknown resolver %.100q; choose from %v", rule.Resolver, Resolvers())
		}
		if err := glob.Check(rule.Glob); err != nil {
			return Errorf(ErrInvalid, "%v", err)
		}
	}
	return errors.Join(
		s.Access.validate(),
		oneOf("coherence", s.Coherence, CoherenceChoices...),
		oneOf("onUpdate", s.OnUpdate, OnUpdateChoices...),
		oneOf("writeMode", s.WriteMode, WriteModeChoices...),
		oneOf("ordering", s.Ordering, OrderingChoices...),
		oneOf("onMiss", s.OnMiss, OnMissChoices...),
		oneOf("locks", s.Locks, LocksChoices...))
}

// ResolverFor returns the resolver for the file at filePath.
func (s Settings) ResolverFor(filePath string) Resolver {
	if rule, found := s.RuleFor(filePath); found {
		return rule.Resolver
	}
	return KeepBoth
}

// RuleFor returns the first of the Resolvers that matches a path, if any does.
func (s Settings) RuleFor(filePath string) (rule ResolverRule, found bool) {
	for _, rule := range s.Resolvers {
		if glob.Match(rule.Glob, filePath) {
			return rule, true
		}
	}
	return ResolverRule{}, false
}

// CheckName refuses what cannot name a volume or a node; what says which.
func CheckName(what, name string) error {
	if err := pki.CheckName(what, name); err != nil {
		return Errorf(ErrInvalid, "%v", err)
	}
	return nil
}
