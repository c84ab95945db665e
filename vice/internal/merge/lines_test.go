package merge

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/internal/content"
)

// meter counts the bytes that are read from a store.
type meter struct {
	content.Memory
	bytes int64
}

func (m *meter) Get(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	for _, ref := range refs {
		if ref.Level == 0 {
			m.bytes += ref.Size
		}
	}
	return m.Memory.Get(ctx, refs)
}

// runLines merges texts, of which the server's is head and then appended.
func runLines(t *testing.T, base, head, appended, local string) (merged string, bytesRead int64) {
	t.Helper()
	var chunks meter
	save := func(store content.Store, text string) content.Ref {
		ref, err := content.Save(t.Context(), store, strings.NewReader(text), int64(len(text)))
		if err != nil {
			t.Fatal(err)
		}
		return ref
	}
	versions := Versions{Base: save(new(content.Memory), base), Server: save(&chunks, head+appended), Local: save(&chunks, local), Appended: int64(len(appended))}
	ref, err := Run(t.Context(), &chunks, Lines, versions)
	if errors.Is(err, ErrCannot) {
		return cannot, chunks.bytes
	}
	text, readErr := content.ReadAll(t.Context(), &chunks.Memory, ref)
	if err := errors.Join(err, readErr); err != nil {
		t.Fatal(err)
	}
	return string(text), chunks.bytes
}

func TestLines(t *testing.T) {
	for name, e := range map[string]struct{ base, head, appended, local, want string }{
		"a line each":               {"1\n", "1\n", "S\n", "1\nL\n", "1\nS\nL\n"},
		"equal lines":               {"1\n", "1\n", "X\n", "1\nX\n", "1\nX\nX\n"},
		"two new files":             {"", "", "S\n", "L\n", "S\nL\n"},
		"an empty file there":       {"", "", "", "L\n", "L\n"},
		"an empty file here":        {"", "", "S\n", "", "S\n"},
		"after an earlier merge":    {"1\nL\n", "1\n", "S\nL\n", "1\nL\nM\n", "1\nS\nL\nM\n"},
		"an edit there":             {"1\n", "2\n", "S\n", "1\nL\n", cannot},
		"a longer rewrite there":    {"1\n", "1\nS\n", "", "1\nL\n", cannot},
		"a truncation there":        {"1\n2\n", "1\n", "", "1\n2\nL\n", cannot},
		"an unfinished line there":  {"1\n", "1\n", "S", "1\nL\n", cannot},
		"an unfinished line here":   {"1\n", "1\n", "S\n", "1\nL", cannot},
		"a claim that is not so":    {"1\n2\n", "1\n", "2\nS\n", "1\n3\nL\n", cannot},
		"binary data before a line": {"\x00\n", "\x00\n", "S\n", "\x00\nL\n", cannot},
	} {
		if got, _ := runLines(t, e.base, e.head, e.appended, e.local); got != e.want {
			t.Errorf("%s: got %q, want %q", name, got, e.want)
		}
	}
}

func TestLinesReadsLittleOfALongLog(t *testing.T) {
	var text strings.Builder
	for i := 0; text.Len() < 48<<20; i++ {
		fmt.Fprintln(&text, "this is line", i, "of a long log")
	}
	log := text.String()
	merged, bytesRead := runLines(t, log, log[:len(log)/2], log[len(log)/2:]+"S\n", log+"L\n")
	if merged != log+"S\nL\n" {
		t.Errorf("the merged log ends with %q", merged[max(0, len(merged)-50):])
	}
	if t.Logf("read %d bytes", bytesRead); bytesRead > 8<<20 {
		t.Errorf("read %d bytes of a log of %d", bytesRead, len(log))
	}
}
