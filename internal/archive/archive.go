// Package archive turns a volume into a tar stream and back, as a client of Vice.
package archive

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// outage is how long a transfer waits for Vice to come back, as from an election. With the
// time that it takes to notice a silent link, that is under a minute.
const outage = 25 * time.Second

// Progress is how far a transfer has come.
type Progress struct {
	// Entries counts those of the tar stream, and Bytes their contents.
	Entries, Bytes int64
	// Total is what Bytes will come to, or 0 if that is unknown.
	Total int64
	// Notes say what the transfer has left out or changed, since the other side cannot hold it.
	Notes []Note
}

// Note is one way in which entries differ after a transfer.
type Note struct {
	// What is a sentence without its full stop.
	What  string
	Count int64
	// Paths are the first few of those entries.
	Paths []string
}

// These bound the notes of a transfer.
const (
	maxNotes     = 100
	maxNotePaths = 10
)

func (p *Progress) note(what, path string) {
	find := func() int { return slices.IndexFunc(p.Notes, func(n Note) bool { return n.What == what }) }
	if find() < 0 && len(p.Notes) >= maxNotes {
		what = "Left out or changed something else"
	}
	if find() < 0 {
		p.Notes = append(p.Notes, Note{What: what})
	}
	note := &p.Notes[find()]
	note.Count++
	if len(note.Paths) < maxNotePaths {
		note.Paths = append(note.Paths, path)
	}
}

// persist repeats an idempotent call while Vice is unavailable.
func persist[T any](ctx context.Context, call func() (T, error)) (T, error) {
	var deadline time.Time
	for pause := 50 * time.Millisecond; ; pause = min(2*pause, 2*time.Second) {
		result, err := call()
		if deadline.IsZero() {
			deadline = time.Now().Add(outage)
		}
		if !errors.Is(err, protocol.ErrUnavailable) || time.Now().After(deadline) {
			return result, err
		}
		select {
		case <-time.After(pause/2 + rand.N(pause)):
		case <-ctx.Done():
			return result, ctx.Err()
		}
	}
}

// persistentSource is a content.Source that rides out an outage.
type persistentSource struct{ content.Source }

func (s persistentSource) Get(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	return persist(ctx, func() ([]content.Chunk, error) { return s.Source.Get(ctx, refs) })
}
