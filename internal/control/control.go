// Package control is how commands talk to the Venus behind a mount: HTTP with
// CBOR bodies, on a Unix socket in the cache directory. Whoever may enter that
// directory may use it. Any path of a mount tells where the socket is.
package control

import (
	"time"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// None is a request or an answer with nothing in it.
type None struct{}

// The calls. Each is about one volume.
const (
	GetStatus Call[None, Status] = "status"
	// Sync returns once Vice has the updates so far, and the node has seen all earlier commits.
	Sync       Call[None, None]     = "sync"
	Disconnect Call[None, None]     = "disconnect"
	Reconnect  Call[None, None]     = "reconnect"
	ListLog    Call[None, []Change] = "log"
	// ExportLog answers with a tar archive.
	ExportLog Stream = "log.tar"
	// BeginAtomic returns once Venus keeps the changes from now on together. The caller
	// holds the lock of LockAtomic, and the step lasts for as long as anyone does.
	BeginAtomic Call[None, None] = "atomic/begin"
	// EndAtomic says that the caller has released that lock. Venus would also notice by itself.
	EndAtomic Call[None, None] = "atomic/end"

	// These go on to Vice.
	ListConflicts Call[None, []protocol.Conflict]      = "conflicts"
	ListKeptFiles Call[tree.ID, []protocol.KeptFile]   = "conflicts/files"
	Resolve       Call[protocol.Resolution, None]      = "resolve"
	HasChunks     Call[[]content.Ref, []bool]          = "chunks/has"
	GetChunks     Call[[]content.Ref, []content.Chunk] = "chunks/get"
	PutChunks     Call[[]content.Chunk, None]          = "chunks/put"
)

// State says whether a volume is in touch with Vice.
type State string

// The states.
const (
	Connected    State = "Connected"
	Disconnected State = "Disconnected"
	// Weak is connected, over a link so slow that changes age before they are sent.
	Weak State = "Weak"
)

// Scrub is what the checks of a volume's cached files have done. The counts are since Venus started.
type Scrub struct {
	CheckedBytes int64 `json:"checkedBytes"`
	// Damaged counts the chunks or whole copies that differed from their hashes, and Mended
	// those that were fetched again at once. The others wait, or their copies were dropped.
	Damaged int64 `json:"damaged"`
	Mended  int64 `json:"mended"`
	// LastPass is when all copies had last been checked.
	LastPass time.Time `json:"lastPass,omitzero"`
}

// Status is what `coda status` prints. Scripts depend on its JSON.
type Status struct {
	Volume string `json:"volume"`
	Node   string `json:"node"`
	State  State  `json:"state"`
	// Reason says why the volume is disconnected, or why its log is not draining.
	Reason string `json:"reason,omitempty"`
	// CertificateRefused is set if that is for want of a certificate that Vice accepts.
	CertificateRefused bool `json:"certificateRefused,omitempty"`
	// VolumeGone is set if it is because Vice no longer has the volume.
	VolumeGone bool `json:"volumeGone,omitempty"`
	// Damage says that the cache is damaged, or where it keeps changes that will never be sent.
	Damage string `json:"damage,omitempty"`
	Scrub  Scrub  `json:"scrub"`
	// Rollback is the last loss of commits at Vice that the node has found.
	Rollback *Rollback `json:"rollback,omitempty"`
	// Salvage says that the node keeps the cache of a lost volume of this name.
	Salvage string `json:"salvage,omitempty"`
	// Server is the member in use, and AVSG all that the node can reach.
	Server string   `json:"server,omitempty"`
	AVSG   []Member `json:"avsg"`
	// UploadRate and DownloadRate are what the link carries, in bytes a second, or 0 if that is unknown.
	UploadRate   int64 `json:"uploadRate"`
	DownloadRate int64 `json:"downloadRate"`
	// Peers counts the neighbours that answer, and PeerBytes what they have given since Venus started.
	Peers     int   `json:"peers"`
	PeerBytes int64 `json:"peerBytes"`
	// Stamp is the volume's version as far as this node has seen it.
	Stamp uint64 `json:"stamp"`
	// Callback is the kind that the node holds: Volume, Files or None.
	Callback coherence.Callback `json:"callback"`
	// Current is set while a callback vouches for all that is cached.
	Current bool `json:"current"`

	PendingRecords int64 `json:"pendingRecords"`
	PendingBytes   int64 `json:"pendingBytes"`
	// PendingSince is when the oldest of those records was made, by this node's clock.
	PendingSince time.Time `json:"pendingSince,omitzero"`
	// Epoch is the oldest epoch being sent, and nil if there is nothing to send.
	Epoch *Epoch `json:"epoch,omitempty"`
	// Waits are what programs' calls are waiting for at other nodes.
	Waits []Wait `json:"waits,omitempty"`
	// HeldFiles counts the files that Vice has no room for, or that cannot be read.
	HeldFiles int   `json:"heldFiles"`
	Conflicts int64 `json:"conflicts"`

	// Misses counts the files and listings that programs have needed from Vice since Venus started.
	Misses int64 `json:"misses"`

	// Usage is what statfs says of a mount.
	Usage Usage `json:"usage"`

	// The cache's figures are those of all the node's volumes together.
	CacheObjects int64 `json:"cacheObjects"`
	CacheBytes   int64 `json:"cacheBytes"`
	CacheLimit   int64 `json:"cacheLimit"`
	Passthrough  bool  `json:"passthrough"`
	VenusPid     int   `json:"venusPid"`
}

// Epoch is a run of changes that Vice commits whole.
type Epoch struct {
	// Records is 0 if no epoch could be cut yet.
	Records int64 `json:"records"`
	Bytes   int64 `json:"bytes"`
	// Since is when its oldest change was made, by this node's clock.
	Since time.Time `json:"since,omitzero"`
	// WaitsFor is a phrase such as: the upload of "d/big".
	WaitsFor string `json:"waitsFor,omitempty"`
}

// Wait is something that another node has, and that a program here is waiting for.
type Wait struct {
	Path string `json:"path"`
	// For is a phrase such as: a lock.
	For string `json:"for"`
	// Node is empty while Vice has not said which node that is.
	Node string `json:"node"`
	// Since is by this node's clock.
	Since time.Time `json:"since"`
}

// Usage is how full a volume is.
type Usage struct {
	// TotalBytes is its capacity. Without one, it is what the volume holds and
	// what the cache has room for.
	TotalBytes int64 `json:"totalBytes"`
	UsedBytes  int64 `json:"usedBytes"`
	// AvailableBytes can be written on this node now.
	AvailableBytes int64 `json:"availableBytes"`
	Objects        int64 `json:"objects"`
}

// Member is a server that the node can reach.
type Member struct {
	Server      string  `json:"server"`
	RoundTripMs float64 `json:"roundTripMs"`
	HasQuorum   bool    `json:"hasQuorum"`
}

// Change is a record of the change log.
type Change struct {
	Time      time.Time `json:"time"`
	Op        string    `json:"op"`
	Kind      string    `json:"kind"`
	Path      string    `json:"path"`
	NewPath   string    `json:"newPath,omitempty"`
	Attribute string    `json:"attribute,omitempty"`
	Bytes     int64     `json:"bytes,omitempty"`
	// Epoch is 1 in the epoch being sent, 2 in the next, and 0 if the change is in none yet.
	Epoch int `json:"epoch"`
	// Held says why the change cannot be sent for now.
	Held string `json:"held,omitempty"`
}
