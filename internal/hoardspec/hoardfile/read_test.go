package hoardfile

import (
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/hoardspec"
)

func read(text string) ([]hoardspec.Entry, error) {
	file, err := Read(strings.NewReader(text), func(absolute string) (string, bool) { return strings.CutPrefix(absolute, "/coda/") })
	if err != nil {
		return nil, err
	}
	return hoardspec.Apply(nil, file.Commands)
}

const classic = `# A shop's files
a /coda/models 1000:d+
a fonts/misc c+:100
a "price lists/café.csv"
add bin 20 d   # as it is today
`

const profile = `# A shop's files
apiVersion: kubecoda.io/v1alpha1
kind: HoardProfile
metadata: {name: shop}
spec:
  volume: shop
  nodeSelector: {site: shop}
  entries:
  - {path: models, priority: 1000}
  - {path: /fonts/misc, priority: 100, reach: Children}
  - path: "price lists/café.csv"
    reach: Object
  - {path: bin/, priority: 20, static: true}
`

var shop = []hoardspec.Entry{
	{Path: "bin", Priority: 20, Reach: hoardspec.Descendants, Static: true},
	{Path: "fonts/misc", Priority: 100, Reach: hoardspec.Children},
	{Path: "models", Priority: 1000, Reach: hoardspec.Descendants},
	{Path: "price lists/café.csv", Priority: 10, Reach: hoardspec.Object},
}

func wantEntries(t *testing.T, what, text string, want []hoardspec.Entry) {
	t.Helper()
	if got, err := read(text); err != nil || !cmp.Equal(got, want) {
		t.Errorf("%s: %v\n%s", what, err, cmp.Diff(want, got))
	}
}

func TestFilesReadTheSameHoweverTheyWereSaved(t *testing.T) {
	for _, text := range []string{classic, profile} {
		windows := strings.ReplaceAll(text, "\n", "\r\n")
		saved := map[string]string{
			"as it is": text, "with a BOM": "\ufeff" + text, "with CRLF": windows, "with CR": strings.ReplaceAll(text, "\n", "\r"),
			"with no last line end": strings.TrimSpace(text), "by DOS": windows + "\x1a",
		}
		for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
			for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
				saved[fmt.Sprint("as UTF-16 ", order, mark)], _ = unicode.UTF16(order, mark).NewEncoder().String(windows)
			}
		}
		for how, text := range saved {
			wantEntries(t, how, text, shop)
		}
	}
}

func TestClassicLinesReadTheSameHoweverTheyWereTyped(t *testing.T) {
	want := []hoardspec.Entry{{Path: "my dir", Priority: 100, Reach: hoardspec.Descendants}}
	for _, text := range []string{
		`a "my dir" 100:d+`, `A 'my dir/' D+:100`, "\tADD\t\"./my dir//\"\t100\td+\t", `Add my\ dir d+ 100`, `a “my dir” 100 : d+`,
		"a\u00a0\"/coda/my dir/\"\u00a0100:d+ #", "a other\nd /coda/other\na \"my dir\" 1\na \"my dir\" 100:d+", "a other\nCLEAR\n\ufeffa \"my dir\" 0100:d+\nwalk",
	} {
		wantEntries(t, text, text, want)
	}
	for text, path := range map[string]string{"a c#": "c#", `a \#c`: "#c", "a it's": "it's", `a "say \"hi\""`: `say "hi"`, `a a\b`: `a\b`, "a caf\xe9": "caf\xe9", "a d+": "d+"} {
		wantEntries(t, text, text, []hoardspec.Entry{{Path: path, Priority: 10, Reach: hoardspec.Object}})
	}
}

func TestLinesThatOnlyCodaActsOnAreNamed(t *testing.T) {
	const text = "a kept\nclear 1000\noff\na models 600:c:d+\na fonts d:c\nlist /tmp/out 1000\nverify\nON\n"
	wantEntries(t, text, text, []hoardspec.Entry{
		{Path: "fonts", Priority: 10, Reach: hoardspec.Descendants, Static: true},
		{Path: "kept", Priority: 10, Reach: hoardspec.Object},
		{Path: "models", Priority: 600, Reach: hoardspec.Descendants},
	})
	file, _ := Read(strings.NewReader(text), nil)
	var lines []string
	for _, note := range file.Notes {
		lines = append(lines, strings.Fields(note)[1])
	}
	if strings.Join(lines, " ") != "2 3 6 7 8" {
		t.Errorf("the notes are %q", file.Notes)
	}
}

const profileStart = "apiVersion: kubecoda.io/v1alpha1\nkind: HoardProfile\nspec:\n  entries:\n"

func TestProfileEntriesReadTheSameHoweverTheyWereTyped(t *testing.T) {
	want := []hoardspec.Entry{{Path: "m", Priority: 100, Reach: hoardspec.Children, Static: true, Include: []string{"*.a", "*.{b,c}"}}}
	for _, entries := range []string{
		`  - {path: m, priority: 0100, reach: children, static: yes, include: "*.a, *.{b, c}", exclude: }`,
		`  - {path: m, priority: 100.0, reach: c, include: ["*.a,*.{b,c}"]}`,
		`  - &base {path: m, priority: 1, reach: c, include: &globs ["*.a", "*.{b,c}"]}` + "\n  - {priority: 100, <<: [*base], include: *globs}",
	} {
		wantEntries(t, entries, profileStart+entries, want)
	}
}

// YAML's own decoder compares every field with every other, and describes each pair.
func TestForgottenDashesAreRefusedAtOnce(t *testing.T) {
	paths := strings.Repeat("    path: models\n", 10_000)
	for text, want := range map[string]string{
		profileStart + paths:                   `line 5: entries must be a list; start each item with "- "`,
		profileStart + "  - path: a\n" + paths: `line 6: "path" is given twice; start each item of a list with "- "`,
	} {
		var err error
		if allocations := testing.AllocsPerRun(1, func() { _, err = read(text) }); allocations > 1e6 {
			t.Errorf("it took %v allocations", allocations)
		}
		if err == nil || err.Error() != want {
			t.Errorf("got %.300v, want %q", err, want)
		}
	}
}

func TestProfilesAreScaledAndMayComeInLists(t *testing.T) {
	const item = "{apiVersion: kubecoda.io/v1alpha1, kind: HoardProfile, spec: {scale: 25, entries: [{path: %s, priority: %d, exclude: ['*.tmp']}]}}"
	wantEntries(t, "two documents", fmt.Sprintf("---\n"+item+"\n---\n---\n{kind: List, items: ["+item+"]}", "2024", 100, "b", 1), []hoardspec.Entry{
		{Path: "2024", Priority: 25, Reach: hoardspec.Descendants, Exclude: []string{"*.tmp"}},
		{Path: "b", Priority: 1, Reach: hoardspec.Descendants, Exclude: []string{"*.tmp"}},
	})
}

func TestPrintedListReadsBack(t *testing.T) {
	const list = `[
  {"path": "\"caf\\xe9\"", "priority": 10, "reach": "Object", "profile": "", "scale": 100},
  {"path": "m", "priority": 100, "reach": "Children", "static": true, "exclude": ["a\\,b"], "profile": "shop/p", "scale": 50}
]`
	wantEntries(t, "the list", list, []hoardspec.Entry{
		{Path: "caf\xe9", Priority: 10, Reach: hoardspec.Object},
		{Path: "m", Priority: 50, Reach: hoardspec.Children, Static: true, Exclude: []string{`a\,b`}},
	})
}

func TestBadLinesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		classic + "a /etc/passwd":                              `line 6: "/etc/passwd" is outside the volume`,
		classic + "a a/../../b":                                `line 6: "a/../../b" is outside the volume`,
		classic + "a my dir":                                   `line 6: "dir" is neither a priority`,
		classic + "a f 0":                                      "line 6: priority 0 is not from 1 to 1000",
		classic + "a f 1001:d":                                 "line 6: priority 1001",
		classic + "a f 5:6":                                    `line 6: "6" comes after another`,
		classic + "a \"f":                                      "line 6: a quote is not closed",
		classic + "a \"f\"g":                                   "line 6: a space must follow",
		classic + "a ''":                                       "line 6: a path is missing",
		classic + "a\n\nx f":                                   `line 6: add needs a path; line 8: "x" is not a command`,
		classic + "clear models":                               "line 6: clear takes nothing",
		"a " + strings.Repeat("n", 256):                        "line 1: \"nnn",
		strings.Repeat("?\n", 30):                              "and 20 more",
		strings.Repeat("#", MaxSize+1):                         "over the 4 MiB",
		"\x7fELF\x02\x01\x00":                                  "not text",
		"\xff\xfea\x00b":                                       "cut short",
		profile + "  - {path: f, priorty: 5}":                  `line 14: "priorty" is not a field`,
		profile + "  - {path: f, priority: 0}":                 "line 14: priority 0",
		profile + "  - {path: f, priority: x}":                 `line 14: priority: "x" is not a whole number`,
		profile + "  - {path: ../f}":                           `line 14: "../f" is outside`,
		profile + "  - {path: f, reach: deep}":                 `line 14: reach cannot be "deep"`,
		profile + `  - {path: f, priority: "500"}`:             `line 14: priority must be a number, and "500" is text; remove the quotes`,
		profile + "  - {path: f, static: maybe}":               `line 14: static: "maybe" is neither`,
		profile + "  - {path: [f, g]}":                         "line 14: path must be one value",
		profile + "  - path: f\n    path: g":                   `line 15: "path" is given twice`,
		profile + "  - {path: f, include: [*.onnx]}":           "line 14: a glob that starts with * must be in quotes",
		profile + "  - path: f\n    exclude: *tmp":             "line 15: a glob that starts with * must be in quotes",
		profile + "  - {path: f, include: ['*.a *.b']}":        "line 14: \"*.a *.b\" looks like several",
		profile + "  - &e {<<: *e}":                            "repeats too much",
		profile + "  - {path: f, include: ['[']}":              `line 14: "[" is not a glob`,
		profile + "  - {path: f, reach: Object, static: true}": "line 14: static, include",
		profile + "  - {path: caf\xe9}":                        "line 14: this is not UTF-8",
		profile + "  - f":                                      "line 14: expected fields",
		profile + "  scale: 0":                                 "scale 0 is not",
		profile + "\t- {path: f}":                              "line 14: YAML is indented with spaces",
		profile + "  - path:\u00a0f\n    reach: c":             "line 14: this has a no-break space",
		profile + "---\napiVersion: v1\nkind: Pod":             `line 15: this is kind "Pod"`,
	} {
		if _, err := read(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.80q… gave %.300v, want %q", strings.TrimPrefix(strings.TrimPrefix(text, classic), profile), err, want)
		}
	}
}

func TestWrittenProfileReadsBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		entry, err := hoardspec.Entry{
			Path: rapid.OneOf(rapid.String(), rapid.SampledFrom([]string{"null", "~", "1e3", "yes", "a: b", "#"})).Draw(t, "path"), Priority: rapid.IntRange(1, 1000).Draw(t, "priority"),
			Static: rapid.Bool().Draw(t, "static"), Include: rapid.SampledFrom([][]string{nil, {"*.a", "{b,c}/**"}}).Draw(t, "include"),
		}.Complete()
		if err != nil {
			t.Skip(err)
		}
		var text strings.Builder
		if err := WriteProfile(&text, "p", "v", []hoardspec.Entry{entry}); err != nil {
			t.Fatal(err)
		}
		if got, err := read(text.String()); err != nil || !cmp.Equal(got, []hoardspec.Entry{entry}, cmpopts.EquateEmpty()) {
			t.Fatalf("%s reads as %+v, %v", &text, got, err)
		}
	})
}

func TestLongListBecomesSeveralProfiles(t *testing.T) {
	var text strings.Builder
	entries := make([]hoardspec.Entry, 1001)
	for i := range entries {
		entries[i] = hoardspec.Entry{Path: fmt.Sprintf("%04d", i), Priority: 10, Reach: hoardspec.Object}
	}
	if err := WriteProfile(&text, "p", "v", entries); err != nil || !strings.Contains(text.String(), "name: p-2") {
		t.Errorf("there is no second profile: %v", err)
	}
	wantEntries(t, "both", text.String(), entries)
}

func FuzzRead(f *testing.F) {
	for _, seed := range []string{classic, profile, "\xff\xfea\x00", "a: &a [*a]", `[{path: '"a"', scale: 1}]`, "clear 1\na f 6:c:d+", profileStart + "  - &e {<<: [*e, *e]}", "kind: List\nitems: [&x {kind: List}, *x]"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		entries, _ := read(text)
		for _, entry := range entries {
			if again, err := entry.Complete(); err != nil || !cmp.Equal(again, entry) {
				t.Errorf("%+v was accepted, and is not complete: %v", entry, err)
			}
		}
	})
}
