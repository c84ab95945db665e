package delegation

import (
	"time"

	"github.com/kubecoda/kubecoda/internal/tree"
)

// A node and the leader of its group exchange these messages over one ordered stream for
// each volume. The leader has delegations only in its memory.

const (
	// SignEvery is how often each side shows that it is alive while the other waits for it:
	// a node while it works on a recall, and Vice while a request is waiting.
	SignEvery = 250 * time.Millisecond
	// Silence is how long either side waits without such a sign. Vice then revokes the
	// node's delegations, and a node goes on without the one that it has asked for.
	Silence = 1600 * time.Millisecond
	// Grace is how long a new leader lends nothing, so that nodes can claim what they hold.
	Grace = 1500 * time.Millisecond
)

// The limits of one node's state.
const (
	MaxDelegations = 512
	// MaxScopes bounds the scopes of all its delegations together.
	MaxScopes = 8192
	// MaxExceptions bounds those of one delegation.
	MaxExceptions = 256
	// MaxNeeds bounds the scopes of one request.
	MaxNeeds = 16
	// MaxLocked bounds the files that a grant lists as locked.
	MaxLocked = 1024
)

// NodeMessage is what a node sends. At most one field is set. The empty message is a sign of life.
type NodeMessage struct {
	// Hello is the first message of a stream, and comes only then.
	Hello   *Hello
	Request *Request
	// Keep replaces the delegation of that ID with a part of it, or returns it. The node
	// has sent all that it has changed in the rest.
	Keep *Delegation
}

// Hello opens a stream. It takes the place of any earlier stream of the same Session, and
// ends the requests that were made there.
type Hello struct {
	// Node is the node's name. Vice goes by the certificate if there is one.
	Node    string
	Session tree.Session
	// Attempt rises with each Hello of a Session. Vice refuses a Hello that a later one has
	// overtaken, as its claims are out of date.
	Attempt uint64
	// Held are the delegations that the node claims to have, from this leader or an earlier one.
	Held []Delegation
}

// Request asks for one delegation that covers all of Needs. Vice answers requests that
// conflict in the order of their arrival, and may lend more than is asked for.
type Request struct {
	ID    uint64
	Needs []Scope
}

// ViceMessage is what Vice sends. Exactly one field is set.
type ViceMessage struct {
	// Welcome answers Hello.
	Welcome *Welcome
	Grant   *Grant
	// Waiting says at once, and then every SignEvery, that a request cannot be granted yet.
	Waiting *Waiting
	Recall  *Recall
	// Revoked are delegations that the node has lost by being silent, or requests that it may not make.
	Revoked []uint64
}

// Welcome lists the claims of Hello that Vice has refused. Claims stand if this leader has them
// on record, or if they come within Grace and conflict with no other.
type Welcome struct {
	Refused []uint64
}

// Grant answers a Request.
type Grant struct {
	Delegation
	// Stamp covers all that earlier holders have sent. The node catches up to it before it uses the delegation.
	Stamp uint64
	// Locked are the volume's files on which any node has a lease. Locks on those must be asked
	// for. AreAllLocked is set instead if there are more than MaxLocked.
	Locked       []tree.ID
	AreAllLocked bool
}

// Waiting names the node that a request waits for. That is empty during Grace.
type Waiting struct {
	ID   uint64
	Node string
}

// Recall asks a node to Keep only what blocks none of Needs, of each delegation that it was
// granted before this message.
type Recall struct {
	Needs []Scope
}
