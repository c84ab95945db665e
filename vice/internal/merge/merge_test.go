package merge

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

const cannot = "(cannot)"

// run merges texts. Append does not get the base's chunks, as it must not need them.
func run(t rapid.TB, resolver protocol.Resolver, base, server, local string) string {
	t.Helper()
	var chunks, elsewhere content.Memory
	save := func(store content.Store, text string) content.Ref {
		ref, err := content.Save(context.Background(), store, strings.NewReader(text), int64(len(text)))
		if err != nil {
			t.Fatal(err)
		}
		return ref
	}
	versions := Versions{Base: save(&elsewhere, base), Server: save(&chunks, server), Local: save(&chunks, local)}
	if resolver == protocol.MergeText {
		save(&chunks, base)
	}
	merged, err := Run(context.Background(), &chunks, resolver, versions)
	if errors.Is(err, ErrCannot) {
		return cannot
	}
	text, readErr := content.ReadAll(context.Background(), &chunks, merged)
	if err := errors.Join(err, readErr); err != nil {
		t.Fatal(err)
	}
	return string(text)
}

type example struct{ base, server, local, want string }

func TestMergeText(t *testing.T) {
	huge := strings.Repeat("line\n", maxText/5+1)
	for name, e := range map[string]example{
		"edits apart":                  {"1\n2\n3\n", "S\n2\n3\n", "1\n2\nL\n", "S\n2\nL\n"},
		"edits of neighbouring lines":  {"1\n2\n", "S\n2\n", "1\nL\n", "S\nL\n"},
		"an insertion and a deletion":  {"1\n2\n3\n", "S\n1\n2\n3\n", "1\n2\n", "S\n1\n2\n"},
		"an edit that both made":       {"1\n2\n3\n", "X\n2\n3\n", "X\n2\nL\n", "X\n2\nL\n"},
		"mixed line ends and Latin-1":  {"\xe9\r\n2\n3", "\xe8\r\n2\n3", "\xe9\r\n2\n\xff", "\xe8\r\n2\n\xff"},
		"edits of one line":            {"1\n", "S\n", "L\n", cannot},
		"an edit of a deleted line":    {"1\n2\n3\n", "1\n3\n", "1\nL\n3\n", cannot},
		"insertions at one place":      {"1\n", "1\nS\n", "1\nL\n", cannot},
		"a line after one without end": {"1\n", "S", "1\nL\n", cannot},
		"two new files":                {"", "S\n", "L\n", cannot},
		"binary data":                  {"1\n\x00\n3\n", "S\n\x00\n3\n", "1\n\x00\nL\n", cannot},
		"too large a file":             {huge, "S\n" + huge, huge + "L\n", cannot},
	} {
		for _, got := range []string{run(t, protocol.MergeText, e.base, e.server, e.local), run(t, protocol.MergeText, e.base, e.local, e.server)} {
			if got != e.want {
				t.Errorf("%s: got %.50q, want %q", name, got, e.want)
			}
		}
	}
}

func TestMergeTextAppliesEditsToSeparateHalves(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		half := func(letters string) string {
			return strings.Join(rapid.SliceOfN(rapid.SampledFrom(strings.SplitAfter(letters, "\n")), 0, 8).Draw(t, "lines"), "")
		}
		const top, bottom, middle = "a\nb\r\n\xff\n", "x\ny\r\n\n", "1\n2\n3\n4\n5\n6\n7\n8\n9\n"
		oldTop, newTop, oldBottom, newBottom := half(top), half(top), half(bottom), half(bottom)
		if got := run(t, protocol.MergeText, oldTop+middle+oldBottom, newTop+middle+oldBottom, oldTop+middle+newBottom); got != newTop+middle+newBottom {
			t.Fatalf("got %q", got)
		}
	})
}

func TestAppend(t *testing.T) {
	var long strings.Builder
	for i := range 400_000 {
		fmt.Fprintln(&long, i)
	}
	for name, e := range map[string]example{
		"both append":                       {"0\n", "0\nS\n", "0\nL\n", "0\nS\nL\n"},
		"both create":                       {"", "S\n", "L\n", "S\nL\n"},
		"both add the same line and more":   {"0\n", "0\ntick\nS\n", "0\ntick\n", "0\ntick\nS\ntick\n"},
		"the server's was rotated":          {"0\n", "S\n", "0\nL\n", "S\nL\n"},
		"the server's line is unfinished":   {"0\r\n", "0\r\nS", "0\r\nL\r\n", "0\r\nS\r\nL\r\n"},
		"local finishes its line":           {"0\nbeg", "0\nbeg\nS\n", "0\nbegun\n", "0\nS\nbegun\n"},
		"an old line is like the beginning": {"12\n50\n12", "12\n50\n127\n", "12\n50\n123\n", "12\n50\n127\n123\n"},
		"lines start with their end":        {"0", "0\nS", "0\nL", "0\nS\nL"},
		"a long log":                        {long.String(), long.String() + "S\n", long.String() + "L\n", long.String() + "S\nL\n"},
		"local was rewritten":               {"0\n", "0\nS\n", "L\nL\n", cannot},
		"local was truncated":               {"0\n1\n", "0\n1\nS\n", "0\n", cannot},
		"binary data":                       {"0", "0\x00S", "0\x00L", cannot},
	} {
		if got := run(t, protocol.Append, e.base, e.server, e.local); got != e.want {
			t.Errorf("%s: got %.50q, want %.50q", name, got, e.want)
		}
	}
}

// Nodes keep a log open and ship it at any byte.
func TestAppendEndsWithEachLineOnceAndWhole(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		ending := rapid.SampledFrom([]string{"\n", "\r\n"}).Draw(t, "ending")
		logs := make([]string, rapid.IntRange(2, 3).Draw(t, "nodes"))
		for node := range logs {
			for line := range rapid.IntRange(1, 4).Draw(t, "lines") {
				logs[node] += fmt.Sprintf("%c%d text%s", 'a'+node, line, ending)
			}
		}
		server, shipped := "", make([]int, len(logs))
		ship := func(node, upTo int) {
			if base := logs[node][:shipped[node]]; base == server {
				server = logs[node][:upTo]
			} else {
				server = run(t, protocol.Append, base, server, logs[node][:upTo])
			}
			shipped[node] = upTo
		}
		for range rapid.IntRange(0, 12).Draw(t, "shipments") {
			node := rapid.IntRange(0, len(logs)-1).Draw(t, "node")
			ship(node, rapid.IntRange(shipped[node], len(logs[node])).Draw(t, "up to"))
		}
		for node := range logs {
			ship(node, len(logs[node]))
		}
		got := slices.SortedStableFunc(strings.Lines(server), func(a, b string) int { return int(a[0]) - int(b[0]) })
		if strings.Join(got, "") != strings.Join(logs, "") {
			t.Fatalf("got %q", server)
		}
	})
}

func TestAHugeVersionIsNotRead(t *testing.T) {
	for size, want := range map[int64]error{maxAppend: content.ErrMissing, maxAppend + 1: ErrCannot} {
		if _, err := Run(t.Context(), new(content.Memory), protocol.Append, Versions{Local: content.Ref{Size: size, Level: 4}}); !errors.Is(err, want) {
			t.Errorf("%d bytes gave %v; want %v", size, err, want)
		}
	}
}
