package volume

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/kubecoda/kubecoda/venus/internal/container"
)

// snapshots are the files of the databases that are being shipped.
type snapshots struct {
	// changing is held for reading during each change to a cached file, and guards live.
	changing sync.RWMutex
	live     map[uint64]*container.Snapshot // by container
	// wanted is guarded by Volume.mu, and waiting mirrors its length.
	wanted  map[*Parcel]chan struct{}
	waiting atomic.Int32
}

// databaseUse is what an openFile has to do with SQLite.
type databaseUse struct {
	// cached is set if the kernel is not given the container, so that Venus sees every write.
	cached bool
	// likeSQLite is set once a handle has been opened as SQLite would.
	likeSQLite, isCompanion bool
	changed                 atomic.Pointer[time.Time]
}
