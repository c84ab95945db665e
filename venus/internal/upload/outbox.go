// Package upload sends a volume's change log to Vice, in epochs.
//
// An epoch is a run of the log that ends at a cut: a state that a power cut could have
// left on this node. It passes through these states, while programs go on working:
//
//	cut        its entries are claimed, and its files' versions pinned;
//	uploaded   Vice has the chunks of those versions;
//	frozen     its batch is in the store, and is sent until Vice has answered;
//	settled    its entries have left the log.
//
// Vice commits an epoch whole. Only the frozen batch outlives the process or a connection.
// The others are cut again, and the chunks that Vice has by then are not sent twice.
package upload

import (
	"context"
	"io"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
	"github.com/kubecoda/kubecoda/venus/internal/chunkindex"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
	"github.com/kubecoda/kubecoda/venus/internal/notify"
)

// Files are the files that programs have open. Each method needs the volume's lock held.
type Files interface {
	// Pause stops all writes until resume is called. It first logs those that a cut must
	// not leave out, so that each store in the log describes bytes that its blob still has.
	Pause() (resume func(), err error)
	// Pin returns the logged version of a file that has a copy. Writes must be paused. It
	// fails with content.ErrChanged if a program is writing the file where Venus cannot see.
	Pin(file *cache.Entry) (*blob.Version, error)
	// Withhold reports whether a program is still making the first version of a file. The
	// log then has only its creation and its attributes, and later records go without them.
	Withhold(node cache.Node) bool
	// IsAnyInTransaction reports whether SQLite is halfway through changing any database.
	IsAnyInTransaction() bool
}

// Follower learns what has changed at Vice.
type Follower interface {
	// Refresh learns all commits up to stamp.
	Refresh(ctx context.Context, vice protocol.Service, stamp uint64) error
	// List fetches an object and, if it is a directory, its entries.
	List(ctx context.Context, vice protocol.Service, id tree.ID) error
	// Anticipate asks for the changes of a commit that is about to be made, until end is called.
	Anticipate(ctx context.Context, vice protocol.Service) (end func())
}

// Config is what an Outbox works with.
type Config struct {
	ID tree.ID
	// Node is the name of this machine.
	Node       string
	DB         *kv.DB
	Meta       *metadata.Store
	Blobs      blob.Dir
	ChunkIndex chunkindex.ChunkIndex
	Files      Files
	Follower   Follower
	Mint       *tree.Mint
	// Checked returns a reader of a version that mends, or else fails at, bytes that the disk has damaged.
	Checked func(ctx context.Context, file tree.ID, version *blob.Version) io.ReaderAt
	// SetAside durably saves records that Vice calls invalid, with their objects. It takes the lock.
	SetAside func(records []tree.Record, invalid error) error
	// Fetch gives a file a copy.
	Fetch func(ctx context.Context, file tree.ID) error
	// RoomChanged is raised when writers that wait for the log to drain should look again.
	RoomChanged *notify.Signal
	Logger      *slog.Logger
}

// Outbox is the sending side of one volume. It is safe for concurrent use.
type Outbox struct {
	// awaiting counts the calls of AwaitCommit that are under way.
	awaiting atomic.Int32

	config Config
	meta   *metadata.Store
	// changed is raised when the log, or what can be sent of it, may have changed.
	changed notify.Signal
	// slowed is raised when the epochs on their way were cut for a much faster link.
	slowed notify.Signal
	// stalled is raised when isSending is cleared although the log has not changed.
	stalled notify.Signal
	urged   chan struct{}
	// isSending is set unless all that is in the log has to wait for a program or for Vice.
	isSending atomic.Bool

	// The volume's lock guards the rest.
	// epochs are those that have been cut and not settled, oldest first.
	epochs []*Epoch
	holds  map[tree.ID]hold
	limits sendLimits
	ageing ageing
	// obstacle says why the last attempt to cut an epoch found none.
	obstacle string
	// hasBacklog is set if the last cut was at a mark, so that the next need not wait for more.
	hasBacklog bool
	// tooOld is why Vice takes no batch until it is upgraded, or nil.
	tooOld error
	// wasRefused makes the next epoch take the whole log, whose later changes may make room.
	wasRefused bool
	// transactionSince is when cuts began to wait for SQLite, or zero.
	transactionSince time.Time
	// failures is when sending first and last failed since it last got anywhere.
	failures struct{ first, last time.Time }
	// extent and outlook are as of the last commit.
	extent  changelog.Extent
	outlook outlook
}

// New returns the outbox of a volume. It must come before any other transaction changes
// the log, as it claims the entries of a batch that the last run has left frozen.
func New(config Config) (*Outbox, error) {
	o := &Outbox{config: config, meta: config.Meta, urged: make(chan struct{}, 1), holds: map[tree.ID]hold{}}
	o.extent, o.outlook = o.meta.Extent(), outlookOf(o.meta.Totals())
	o.isSending.Store(o.extent.Count > 0)
	o.meta.AfterCommit(func(cache.Effects) { o.noteCommit() })
	return o, o.meta.Read(func(c *cache.Cache) error {
		if frozen, found := c.Log.Frozen(); found {
			o.epochs = []*Epoch{resumedEpoch(frozen)}
			for _, seq := range frozen.Seqs {
				o.meta.Claims[seq] = true
			}
		}
		return nil
	})
}

func (o *Outbox) noteCommit() {
	before := o.outlook
	o.outlook = outlookOf(o.meta.Totals())
	// A step that has ended may make the room that the entries before it lack.
	hasStepEnded := o.extent.IsInStep && !o.meta.Extent().IsInStep
	if hasStepEnded || o.outlook.isBetterThan(before) {
		o.liftHolds(func(hold) bool { return true })
	}
	if extent := o.meta.Extent(); extent != o.extent {
		o.extent = extent
		o.Wake()
	}
}

// Wake says that there may be something to send. The caller holds the lock.
func (o *Outbox) Wake() {
	o.isSending.Store(o.extent.Count > 0 && o.tooOld == nil)
	o.changed.Raise()
	o.config.RoomChanged.Raise()
}

// IsSending reports whether the log would get shorter by itself, given a connection.
func (o *Outbox) IsSending() bool { return o.isSending.Load() }

// Pending returns the number of records in the log.
func (o *Outbox) Pending() int64 {
	o.meta.RLock()
	defer o.meta.RUnlock()
	return o.extent.Count
}

// Tick does what is due at now. Call it a few times a second.
func (o *Outbox) Tick(now time.Time) {
	o.meta.Lock()
	defer o.meta.Unlock()
	o.liftHolds(func(h hold) bool { return now.After(h.until) })
}

// Abandon gives up all epochs but a frozen one, so that their records can be cancelled
// again, and their versions take no more room. No upload or commit may be under way.
func (o *Outbox) Abandon() error {
	return o.meta.Write(func(c *cache.Cache) error {
		c.Watch()
		o.epochs = slices.DeleteFunc(o.epochs, func(e *Epoch) bool {
			if e.state != frozen {
				e.giveUp(c)
			}
			return e.state != frozen
		})
		o.config.RoomChanged.Raise()
		return nil
	})
}
