// Package disk keeps Vice from filling its file system, where the store could
// not even record a deletion.
//
// As room runs out, file contents are refused first, then batches, and last the
// log itself. Before that last step most of a ballast file is given up, so that
// volumes can still be deleted when something else has filled the disk. If that takes
// this room too, the stores draw on the rest for the writes that cannot be refused.
//
// A member that refuses contents also hands over the lead. Fetches always work.
package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

const (
	// The reserve for contents is a twentieth of the disk, within these bounds.
	// The least is room to compact one pack.
	leastReserve = 96 << 20
	mostReserve  = 1 << 30
	batchReserve = 24 << 20
	logReserve   = 8 << 20
	ballastSize  = 48 << 20
	// storeBallast is the part that only the stores may take.
	storeBallast = 16 << 20
)

// Guard watches the file system of one directory. It is safe for concurrent use.
type Guard struct {
	dir     string
	mu      sync.Mutex // held while the ballast changes
	ballast *kv.Ballast
}

// New returns the guard of dir, having called Tend.
func New(dir string) (*Guard, error) {
	g := &Guard{dir: dir}
	g.ballast = kv.NewBallast(g.ballastPath())
	return g, g.Tend()
}

func (g *Guard) ballastPath() string { return filepath.Join(g.dir, "ballast") }

// Ballast is for the stores to draw on.
func (g *Guard) Ballast() *kv.Ballast { return g.ballast }

// Pressure says how near the disk is to refusing contents.
type Pressure int

// The degrees of pressure.
const (
	Roomy Pressure = iota
	// Tight has less than three times the reserve free.
	Tight
	// Full refuses contents.
	Full
)

// Usage returns the bytes that are free, and what that means.
func (g *Guard) Usage() (free int64, pressure Pressure) {
	switch free, reserve, err := g.measure(); {
	case err != nil || free >= 3*reserve:
		return free, Roomy
	case free >= reserve+4<<20: // with less, a large call could be refused
		return free, Tight
	default:
		return free, Full
	}
}

func (g *Guard) measure() (free, reserve int64, err error) {
	var stat unix.Statfs_t
	if err := unix.Statfs(g.dir, &stat); err != nil {
		return 0, 0, &fs.PathError{Op: "statfs", Path: g.dir, Err: err}
	}
	return int64(stat.Bavail) * stat.Bsize, min(max(int64(stat.Blocks)*stat.Bsize/20, leastReserve), mostReserve), nil
}

// RoomForContents refuses, with protocol.ErrNoSpace, chunks of so many bytes.
func (g *Guard) RoomForContents(bytes int64) error { return g.room(bytes, 0) }

// RoomForBatch refuses a node's batch of so many bytes, or as many of compaction or repair.
func (g *Guard) RoomForBatch(bytes int64) error { return g.room(bytes, batchReserve) }

// RoomForLog refuses any other write of so many bytes.
func (g *Guard) RoomForLog(bytes int64) error { return g.room(bytes, logReserve) }

func (g *Guard) room(bytes, keep int64) error {
	free, reserve, err := g.measure()
	if err == nil && free < batchReserve {
		if err = g.Tend(); err == nil {
			free, reserve, err = g.measure()
		}
	}
	if keep == 0 {
		keep = reserve
	}
	if err == nil && free-bytes < keep {
		return protocol.Errorf(protocol.ErrNoSpace, "Vice's disk is full: it has %s free and keeps %s in reserve; delete files or volumes, or enlarge the disk",
			humanize.IBytes(uint64(free)), humanize.IBytes(uint64(keep)))
	}
	return err
}

// Tend gives up the ballast when room is short, and makes it when there is
// plenty. Call it now and then.
func (g *Guard) Tend() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	free, reserve, err := g.measure()
	var size int64
	if info, err := os.Stat(g.ballastPath()); err == nil {
		size = info.Size()
	}
	switch {
	case err != nil:
		return err
	case size > storeBallast && free < batchReserve:
		return os.Truncate(g.ballastPath(), storeBallast)
	case size >= ballastSize || free+size < reserve+2*ballastSize:
		return nil
	}
	file, err := os.OpenFile(g.ballastPath(), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	// Some file systems cannot set room aside; the reserves still hold there.
	if err = unix.Fallocate(int(file.Fd()), 0, 0, ballastSize); errors.Is(err, unix.EOPNOTSUPP) {
		err = nil
	}
	return errors.Join(err, file.Close())
}
