// Package protocol says what Vice does for Venus and for administrators, in Go
// types. Package rpc carries it over a network.
package protocol

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Revision rises when the protocol gains something. From revision 2 a batch is
// committed whole or not at all, may be staged, and may have atomic sets, and
// Vice lends delegations and keeps reservations.
const Revision = 2

// Service is a volume storage group. A call that fails with ErrUnavailable may
// or may not have taken effect.
type Service interface {
	Admin
	Reserver

	// Watch is a volume callback. It calls changed with the volume's state at
	// once and after commits, skipping states while changed is busy, until ctx
	// ends or the volume does.
	Watch(ctx context.Context, volume tree.ID, changed func(Volume)) error
	// WatchFiles is Watch with file callbacks, for a node that is at the stamp
	// since. They cover objects, which it may reorder, and the entries of the
	// directories among them. Vice may cover more.
	WatchFiles(ctx context.Context, volume tree.ID, since uint64, objects []tree.ID, tell func(Break)) error
	// Validate returns those objects that are not at the given versions, as they
	// are now. It answers from a state whose stamp is atLeast or more.
	Validate(ctx context.Context, volume tree.ID, versions []Version, atLeast uint64) (Listing, error)
	// Lease takes, renews or releases locks. It is safe to repeat.
	Lease(ctx context.Context, volume tree.ID, lease Lease) (Grant, error)
	// Share is a node's stream of messages about delegations, in order both ways. It lasts
	// until ctx ends or the leader changes (ErrUnavailable). Closing from is a goodbye: Vice
	// drops all that the session holds, and Share returns nil. tell is called from one
	// goroutine, and never after Share has returned. An older server gives ErrTooOld.
	Share(ctx context.Context, volume tree.ID, from <-chan delegation.NodeMessage, tell func(delegation.ViceMessage)) error
	// Changes returns the objects that were last changed after the stamp since,
	// or none if that is below the volume's Horizon.
	// It answers from a state whose stamp is atLeast or more.
	Changes(ctx context.Context, volume tree.ID, since, atLeast uint64) (Changes, error)
	// List returns an object and, if it is a directory, the objects in it. It
	// answers from a state whose stamp is atLeast or more.
	List(ctx context.Context, volume, object tree.ID, atLeast uint64) (Listing, error)
	// Survey is List for many directories, at one stamp. It lists the first of
	// dirs, and the next ones while the answer has fewer than SurveyObjects
	// objects. It then adds the directories that it has met, breadth first, passing
	// over those that would take the answer beyond more objects.
	Survey(ctx context.Context, volume tree.ID, dirs []tree.ID, more int, atLeast uint64) ([]Listing, error)
	// Chunks returns the chunks of one volume.
	Chunks(volume tree.ID) content.Store
	// Mend gives Vice back chunks that it has lost, and passes over any others. It needs only
	// the right to read. It returns the chunks that Vice lacks below those, which must come
	// first, or if given none, up to MaxLost of all that the volume has lost.
	Mend(ctx context.Context, volume tree.ID, chunks []content.Chunk) (lost []content.Ref, err error)
	// Reintegrate certifies and commits a batch, exactly once: a repeated batch
	// gets its first outcome, and a repeated record is passed over.
	Reintegrate(ctx context.Context, volume tree.ID, batch Batch) (Outcome, error)
	// Stage keeps one part of a batch for CommitStaged. No reader sees it.
	Stage(ctx context.Context, volume tree.ID, staged Staged, index int, part []byte) error
	// CommitStaged is Reintegrate for a staged batch. If Vice lacks some of the parts,
	// it returns their indexes instead. If it refuses the batch without reading it, the
	// outcome has one refusal, of the zero record. Use Commit, which does all this.
	CommitStaged(ctx context.Context, volume tree.ID, staged Staged) (outcome Outcome, missing []int, err error)

	// Conflicts returns the volume's conflict records, oldest first.
	Conflicts(ctx context.Context, volume tree.ID) ([]Conflict, error)
	// KeptFiles returns the differences of a SetKept conflict: as they are now if it is
	// open, and as they were if Resolve has closed it.
	KeptFiles(ctx context.Context, volume, conflict tree.ID) ([]KeptFile, error)
	// Resolve closes a conflict as a person has decided.
	Resolve(ctx context.Context, volume tree.ID, resolution Resolution) error
}

// UploadKeeper is how members tell their leader about uploads.
type UploadKeeper interface {
	// KeepUploads says that the caller is still uploading for a commit to come. What it
	// has uploaded since its last commit is kept for as long as it goes on.
	KeepUploads(ctx context.Context, volume tree.ID) error
}

// Expecter is a Service at a distance, which can be asked about a commit before it is made.
type Expecter interface {
	// NextChanges is Changes, but first waits a little if there are none.
	NextChanges(ctx context.Context, volume tree.ID, since, atLeast uint64) (Changes, error)
}

// Admin manages volumes. Its answers reflect every earlier commit.
type Admin interface {
	CreateVolume(ctx context.Context, name string, settings Settings) (Volume, error)
	// UpdateVolume replaces the volume's settings.
	UpdateVolume(ctx context.Context, name string, settings Settings) (Volume, error)
	DeleteVolume(ctx context.Context, name string) error
	Volume(ctx context.Context, name string) (Volume, error)
	// Volumes returns all volumes, by name.
	Volumes(ctx context.Context) ([]Volume, error)
}

// Changes is a page of the objects that changed after some stamp.
type Changes struct {
	// Objects are as they are now; a removed one has no links.
	Objects []tree.Object
	// Stamp is the since of the next call. A page holds whole commits.
	Stamp uint64
	// Volume is the state that the page was read from. More pages follow while
	// its stamp is above Stamp.
	Volume Volume
}

// MaxLost bounds the chunks that Mend names at once.
const MaxLost = 8192

// The limits of Survey.
const (
	MaxSurveyDirs = 1024
	SurveyObjects = 8192
)

// Listing is an object and its entries at one stamp.
type Listing struct {
	Stamp uint64
	// From List, Objects starts with the object asked for. One that is gone has no links.
	Objects []tree.Object
}
