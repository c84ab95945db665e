package kv

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/datadir"
)

const (
	witnessName = "SYNCED"
	// sectorSize is what a disk writes whole or not at all.
	sectorSize = 512
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// prefix is the start of a file that only grows.
type prefix struct {
	_      struct{} `cbor:",toarray"`
	Length int64
	Sum    uint32
}

func (p prefix) with(more []byte) prefix {
	return prefix{Length: p.Length + int64(len(more)), Sum: crc32.Update(p.Sum, castagnoli, more)}
}

// testimony is what a witness says.
type testimony struct {
	// Files are the synced parts of the logs and the manifest, by name.
	Files map[string]prefix `cbor:"1,keyasint"`
	// Running is set from Resume until Close.
	Running *datadir.Mounting `cbor:"2,keyasint,omitempty"`
	// IsBehind is set from Salvage until Resume.
	IsBehind bool `cbor:"3,keyasint,omitzero"`
}

// witness is a sector that says how much of a store has been synced. Pebble takes
// damage in its newest log or its manifest for a write that a crash has cut
// short, and would drop all that follows without a word.
type witness struct {
	dir string

	mu sync.Mutex
	testimony
	file *os.File // nil until the store has been made
	// begun says that Running is this process's, and unsynced that the disk may say something else.
	begun, unsynced bool
	// ballast is for disks on which overwriting takes room.
	ballast *Ballast
}

// Exists reports whether a store has been made in dir.
func Exists(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, witnessName))
	return !errors.Is(err, fs.ErrNotExist)
}

func readWitness(dir string) (*witness, error) {
	w := &witness{dir: dir, testimony: testimony{Files: map[string]prefix{}}}
	path := filepath.Join(dir, witnessName)
	sector, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return w, checkUnused(dir)
	} else if err != nil {
		return nil, err
	}
	var body []byte
	if len(sector) >= sectorSize {
		if rest, err := decoding.UnmarshalFirst(sector[crc32.Size:], &w.testimony); err == nil {
			body = sector[crc32.Size : len(sector)-len(rest)]
		}
	}
	if body == nil || crc32.Checksum(body, castagnoli) != binary.BigEndian.Uint32(sector) {
		return nil, fmt.Errorf("%w: %s is corrupt", ErrDamaged, witnessName)
	}
	w.unsynced = true
	w.file, err = os.OpenFile(path, os.O_WRONLY, 0)
	return w, err
}

// checkUnused fails if a store without a witness has had a commit.
func checkUnused(dir string) error {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && info.Size() > 0 && (isLog(info.Name()) || isTable(info.Name())) {
			return fmt.Errorf("%w: %s is missing", ErrDamaged, witnessName)
		}
	}
	return err
}

func (w *witness) exists() bool { return w.file != nil }

func (w *witness) lastRun() Ending {
	switch {
	case w.IsBehind:
		return PowerLost
	case w.Running == nil:
		return Closed
	case w.Running.Differs(datadir.MountingOf(w.dir)):
		return PowerLost
	default:
		return Killed
	}
}

// check fails unless the files hold all that was synced.
func (w *witness) check() error {
	for name, synced := range w.Files {
		file, err := os.Open(filepath.Join(w.dir, name))
		if errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("%w: %s is missing", ErrDamaged, name)
		} else if err != nil {
			return err
		}
		sum := crc32.New(castagnoli)
		n, err := io.Copy(sum, io.LimitReader(file, synced.Length))
		if err := errors.Join(err, file.Close()); err != nil {
			return err
		}
		if n != synced.Length || sum.Sum32() != synced.Sum {
			return fmt.Errorf("%w: %s is corrupt within its first %d bytes, which were synced", ErrDamaged, name, synced.Length)
		}
	}
	return nil
}

func logNumber(name string) uint64 {
	number, _ := strconv.ParseUint(strings.TrimSuffix(name, ".log"), 10, 64) // 0 if it is no log
	return number
}

func byLogNumber(a, b string) int { return cmp.Compare(logNumber(a), logNumber(b)) }

// newestLog returns the number of the last log that has been synced, or 0.
func (w *witness) newestLog() (newest uint64) {
	for name := range w.Files {
		newest = max(newest, logNumber(name))
	}
	return newest
}

// cutLogs drops the commits that came after the last sync.
func (w *witness) cutLogs() error {
	newest := w.newestLog()
	entries, err := os.ReadDir(w.dir)
	for _, entry := range entries {
		path := filepath.Join(w.dir, entry.Name())
		switch number := logNumber(entry.Name()); {
		case number > newest:
			err = errors.Join(err, os.Remove(path))
		case number == newest && number > 0:
			err = errors.Join(err, os.Truncate(path, w.Files[entry.Name()].Length), datadir.Sync(path))
		}
	}
	return errors.Join(err, datadir.Sync(w.dir))
}

// create writes the witness of a new store.
func (w *witness) create() (err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.exists() {
		return nil
	}
	path := filepath.Join(w.dir, witnessName)
	if w.file, err = os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
		return err
	}
	if err := w.write(true); err != nil {
		return err
	}
	return errors.Join(os.Rename(path+".new", path), datadir.Sync(w.dir))
}

// change edits the testimony. Unless durable, a loss of power may undo that.
func (w *witness) change(durable bool, edit func(*testimony)) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	edit(&w.testimony)
	return w.write(durable)
}

// forget must come before a file is deleted.
func (w *witness) forget(name string) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if _, known := w.Files[name]; !known && (!w.unsynced || !isLog(name) && !isManifest(name)) {
		return nil
	}
	delete(w.Files, name)
	return w.write(true)
}

func (w *witness) begin() error {
	return w.change(true, func(t *testimony) {
		t.Running, t.IsBehind, w.begun = new(datadir.MountingOf(w.dir)), false, true
	})
}

func (w *witness) end() error {
	return w.change(true, func(t *testimony) {
		if w.begun {
			t.Running = nil
		}
	})
}

func (w *witness) write(durable bool) error {
	if !w.exists() {
		return nil
	}
	body, err := encoding.Marshal(w.testimony)
	if err != nil {
		return err
	}
	sector := append(binary.BigEndian.AppendUint32(nil, crc32.Checksum(body, castagnoli)), body...)
	sector = append(sector, make([]byte, max(0, sectorSize-len(sector)))...)
	w.unsynced = true
	err = w.ballast.Retry(func() error {
		_, err := w.file.WriteAt(sector, 0)
		return err
	})
	if err != nil || !durable {
		return err
	}
	if err := unix.Fdatasync(int(w.file.Fd())); err != nil {
		return &fs.PathError{Op: "sync", Path: w.file.Name(), Err: err}
	}
	w.unsynced = false
	return nil
}

func (w *witness) close() error {
	if !w.exists() {
		return nil
	}
	return w.file.Close()
}
