package publisher

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/csi/internal/statefile"
)

// publication is a request, and the volume that answered it.
type publication struct {
	Request

	Volume catalog.Place `json:"volume"`
}

// ledger remembers publications across restarts. Each has a file of its own, so
// forgetting one needs no free space. Callers hold the lock of the target.
type ledger struct {
	dir string

	mu       sync.Mutex
	byTarget map[string]publication
}

func openLedger(dir string, log *slog.Logger) (*ledger, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	l := &ledger{dir: dir, byTarget: make(map[string]publication)}
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), ".") {
			continue // A write that a crash cut short.
		}
		var p publication
		if err := statefile.Read(filepath.Join(dir, entry.Name()), &p); err != nil {
			log.Error("A pod's mount cannot be restored", "error", err)
			continue
		}
		l.byTarget[p.Target] = p
	}
	return l, nil
}

func (l *ledger) path(target string) string {
	return filepath.Join(l.dir, fmt.Sprintf("%x.json", sha256.Sum256([]byte(target))))
}

func (l *ledger) get(target string) (publication, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	p, ok := l.byTarget[target]
	return p, ok
}

func (l *ledger) all() []publication {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Collect(maps.Values(l.byTarget))
}

// has reports whether p is recorded, whatever its servers.
func (l *ledger) has(p publication) bool {
	old, ok := l.get(p.Target)
	return ok && old.Request == p.Request && old.Volume.Name == p.Volume.Name
}

func (l *ledger) add(p publication) error {
	if err := statefile.Write(l.path(p.Target), p); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.byTarget[p.Target] = p
	return nil
}

func (l *ledger) remove(target string) error {
	if err := os.Remove(l.path(target)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.byTarget, target)
	return nil
}
