// Package protocol says what Vice does for Venus and for administrators, in Go
// types. Package rpc carries it over a network.
package protocol

import (
	"context"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Service is a volume storage group. A call that fails with ErrUnavailable may
// or may not have taken effect.
type Service interface {
	Admin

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
	// Reintegrate certifies and commits a batch, exactly once: a repeated batch
	// gets its first outcome, and a repeated record is passed over.
	Reintegrate(ctx context.Context, volume tree.ID, batch Batch) (Outcome, error)

	// Conflicts returns the volume's conflict records, oldest first.
	Conflicts(ctx context.Context, volume tree.ID) ([]Conflict, error)
	// Resolve closes a conflict as a person has decided.
	Resolve(ctx context.Context, volume tree.ID, resolution Resolution) error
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
