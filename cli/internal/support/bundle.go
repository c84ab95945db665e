// Package support gathers what is needed to diagnose a fault into one archive, which
// holds no key, no token and no contents of a volume's files.
//
// Two things see to that. Each part is a named source that has none by design, so no directory
// is ever copied. And all text passes Redact, for the secrets that people put into logs and settings.
package support

import (
	"archive/tar"
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/printable"
)

const (
	// top is the directory that a bundle unpacks into.
	top = "kubecoda-support/"
	// missingName is the part that lists the Gaps, one on each line.
	missingName = "missing.txt"
	// maxPart bounds one part. A longer one loses its start, since logs end with the news.
	maxPart = 32 << 20
	// partsAtOnce keeps parts that hang from holding up the rest, and spares the API server.
	partsAtOnce = 16
)

// Gap is a part that could not be gathered.
type Gap struct{ Part, Reason string }

// Bundle is a gzipped tar archive that is being written. It is safe for concurrent use.
type Bundle struct {
	patience time.Duration
	turns    chan struct{}
	running  sync.WaitGroup

	mu    sync.Mutex
	zip   *gzip.Writer
	tar   *tar.Writer
	parts int
	gaps  []Gap
	err   error
}

// New starts a bundle. A part that takes longer than patience counts as missing.
func New(w io.Writer, patience time.Duration) *Bundle {
	zip := gzip.NewWriter(w)
	return &Bundle{patience: patience, turns: make(chan struct{}, partsAtOnce), zip: zip, tar: tar.NewWriter(zip)}
}

// Await returns what get does, or an error once the bundle's patience has run out. It does not
// wait for get to notice that: a call into a mount whose Venus hangs never would.
func Await[T any](ctx context.Context, b *Bundle, get func(context.Context) (T, error)) (T, error) {
	deadline, late := time.Now().Add(b.patience), fmt.Errorf("no answer within %v", b.patience)
	ctx, cancel := context.WithDeadlineCause(ctx, deadline, late)
	defer cancel()
	type result struct {
		value T
		err   error
	}
	done := make(chan result, 1)
	go func() {
		value, err := get(ctx)
		done <- result{value, err}
	}()
	select {
	case r := <-done:
		if r.err != nil && !time.Now().Before(deadline) { // A socket's own timeout would blame the wrong link.
			r.err = late
		}
		return r.value, r.err
	case <-ctx.Done():
		return *new(T), context.Cause(ctx)
	}
}

// Go runs a step in the background, until Close at the latest. The step may start others.
func (b *Bundle) Go(step func()) {
	b.running.Go(func() {
		b.turns <- struct{}{}
		defer func() { <-b.turns }()
		step()
	})
}

// Text gathers a part in the background. If get fails, what it has returned is kept too.
func (b *Bundle) Text(ctx context.Context, name string, get func(context.Context) ([]byte, error)) {
	b.Go(func() {
		text, err := Await(ctx, b, get)
		if err != nil {
			b.Miss(name, err)
		}
		if err == nil || len(text) > 0 {
			b.Add(name, text)
		}
	})
}

// JSON is Text for a value.
func (b *Bundle) JSON(ctx context.Context, name string, get func(context.Context) (any, error)) {
	b.Text(ctx, name, func(ctx context.Context) ([]byte, error) {
		value, err := get(ctx)
		if err != nil {
			return nil, err
		}
		text, err := json.MarshalIndent(value, "", "  ")
		return append(text, '\n'), err
	})
}

// Add writes a part that is at hand.
func (b *Bundle) Add(name string, text []byte) {
	text = Redact(text)
	if excess := len(text) - maxPart; excess > 0 {
		b.Miss(name, fmt.Errorf("its first %d bytes are left out", excess))
		text = text[excess:]
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.parts++
	b.write(name, text)
}

func (b *Bundle) write(name string, text []byte) {
	header := &tar.Header{Name: top + path.Clean("/" + name)[1:], Size: int64(len(text)), Mode: 0o600, ModTime: time.Now()}
	if b.err == nil {
		b.err = b.tar.WriteHeader(header)
	}
	if b.err == nil {
		_, b.err = b.tar.Write(text)
	}
}

// Miss notes why the bundle lacks a part.
func (b *Bundle) Miss(name string, why error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.gaps = append(b.gaps, Gap{Part: printable.Line(name), Reason: printable.Line(string(Redact([]byte(why.Error()))))})
}

// Merge adds the parts and the gaps of another bundle, below dir.
func (b *Bundle) Merge(dir string, other []byte) error {
	zip, err := gzip.NewReader(bytes.NewReader(other))
	if err != nil {
		return err
	}
	for in := tar.NewReader(io.LimitReader(zip, 4*maxPart)); ; {
		header, err := in.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		text, err := io.ReadAll(in)
		if err != nil {
			return err
		}
		name := path.Clean("/" + strings.TrimPrefix(header.Name, top))
		if name != "/"+missingName {
			b.Add(dir+name, text)
			continue
		}
		for line := range strings.Lines(string(text)) {
			part, reason, _ := strings.Cut(strings.TrimSuffix(line, "\n"), ": ")
			b.Miss(dir+"/"+part, errors.New(reason))
		}
	}
}

// Close waits for the parts, and ends the archive. It returns how many it has, and what it lacks.
func (b *Bundle) Close() (parts int, gaps []Gap, _ error) {
	b.running.Wait()
	b.mu.Lock()
	defer b.mu.Unlock()
	slices.SortStableFunc(b.gaps, func(x, y Gap) int { return strings.Compare(x.Part, y.Part) })
	var missing []byte
	for _, gap := range b.gaps {
		missing = fmt.Appendf(missing, "%s: %s\n", gap.Part, gap.Reason)
	}
	b.write(missingName, missing)
	return b.parts, b.gaps, cmp.Or(b.err, b.tar.Close(), b.zip.Close())
}
