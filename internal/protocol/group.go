package protocol

import (
	"context"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Operations are the calls of administrators that nodes never make. Any member
// answers them.
type Operations interface {
	Revoker

	// CloneVolume makes a new volume with the files and settings that source has
	// now, in a time that does not depend on their number. A read-only clone is
	// a snapshot.
	CloneVolume(ctx context.Context, source, name string, readOnly bool) (Volume, error)
	// HoldSnapshot makes a snapshot that is deleted once the call has not been repeated for
	// the given time. A server of an older release makes one that stays.
	HoldSnapshot(ctx context.Context, source, name string, hold time.Duration) (Volume, error)

	// Group describes the group as the member sees it. It needs no quorum.
	Group(ctx context.Context) (Group, error)
	// FoundGroup makes a new group of members, given as addresses by name. It
	// fails with ErrUnavailable until all answer, and with ErrInvalid if any of
	// them has ever been in a group.
	FoundGroup(ctx context.Context, members map[string]string) error
	// SetMembers commits which members the group should have, and returns. The
	// leader then adds, promotes and removes members until Group is Settled.
	SetMembers(ctx context.Context, members map[string]string) error
	// HandOver makes the named member the leader.
	HandOver(ctx context.Context, to string) error
	// Scrub makes the member that is asked check all its data, repair it from the
	// others and free what nothing needs, now rather than on its schedule.
	Scrub(ctx context.Context) (Scrub, error)
}

// Group is the state of a volume storage group.
type Group struct {
	// ID is drawn when the group is founded; it is empty before.
	ID string `json:"id"`
	// Leader is a member's name, or empty while there is none.
	Leader string `json:"leader"`
	// Settled says that there is a leader, and that the voters are exactly the
	// members that were asked for.
	Settled bool `json:"settled"`
	// Members are those that the group has or should have, by name.
	Members []Member `json:"members"`
}

// Has reports whether the group has settled on members, given as addresses by name.
func (g Group) Has(members map[string]string) bool {
	return g.Settled && len(g.Members) == len(members) &&
		!slices.ContainsFunc(g.Members, func(m Member) bool { return members[m.Name] != m.Address })
}

// Role is a member's part in its group.
type Role string

// The roles.
const (
	Leader Role = "Leader"
	Voter  Role = "Voter"
	// Learner is copying the group's data, and counts for no majority.
	Learner Role = "Learner"
	// Outsider has yet to join, or has been removed.
	Outsider Role = "Outsider"
)

// Member is the state of one server. All but Name, Address, Role and Problem
// are zero if it is not Reachable.
type Member struct {
	Name      string `json:"name"`
	Address   string `json:"address"`
	Role      Role   `json:"role"`
	Reachable bool   `json:"reachable"`
	// Ready says that the member votes, hears the leader and has caught up.
	Ready bool `json:"ready"`
	// Applied is the index of the last commit that the member has applied, and
	// Complete of the last one for which it also has the contents.
	Applied  uint64 `json:"applied"`
	Complete uint64 `json:"complete"`
	// Lag counts the commits from Complete to the newest that any member has.
	Lag uint64 `json:"lag"`
	// Lost counts the file versions that no member has whole.
	Lost      int64 `json:"lost"`
	FreeBytes int64 `json:"freeBytes"`
	// Full says that the member refuses new contents.
	Full bool `json:"full"`
	// Problem is for people.
	Problem string `json:"problem,omitempty"`
}

// Scrub is what one check of a member's data found.
type Scrub struct {
	Chunks int64 `json:"chunks"`
	// Damaged counts the chunks that were found damaged or missing.
	Damaged int64 `json:"damaged"`
	// Lost counts the file versions that no member could repair.
	Lost       int64 `json:"lost"`
	FreedBytes int64 `json:"freedBytes"`
}

// Greeting is what a server tells other members about itself.
type Greeting struct {
	Member
	// Disk is drawn when a data directory is first used. Raft knows a member by
	// it, so a member that has lost its disk is a stranger.
	Disk string
	// Empty says that the server has never been in a group.
	Empty bool
	// Founders are the names in the server's --peers, sorted.
	Founders []string
	// Group is the group's ID, once the server knows it. Generation counts the
	// times that the group was recovered from one member.
	Group      string
	Generation uint64
}

// Peer is one member as the others use it.
type Peer interface {
	// Barrier, at the leader, returns an index that no earlier commit is above.
	// With fence, no commit that is being prepared can come after it.
	Barrier(ctx context.Context, fence bool) (index uint64, err error)
	// DigestLog describes, by index, a few entries of the member's Raft log up to last, as far as it has them.
	DigestLog(ctx context.Context, last uint64) (map[uint64]LogDigest, error)
	// Replica returns the member's own chunks of a pool.
	Replica(pool tree.ID) Replica
}

// LogDigest stands for an entry of a Raft log.
type LogDigest struct{ Term, Hash uint64 }

// Replica is one member's copy of the chunks that a volume shares with its
// snapshots and clones.
type Replica interface {
	Has(ctx context.Context, refs []content.Ref) ([]bool, error)
	// Find returns chunks in order, those that the member lacks without bytes.
	Find(ctx context.Context, refs []content.Ref) ([]content.Chunk, error)
	// Put first fetches from other members what an index needs.
	Put(ctx context.Context, chunks []content.Chunk) error
	// Fill is Has after fetching what other members can supply.
	Fill(ctx context.Context, refs []content.Ref) ([]bool, error)
}
