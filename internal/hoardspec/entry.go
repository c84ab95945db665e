// Package hoardspec says what a node is to keep in its cache, and how much of that
// it has. Commands, the node agent and Venus share these types.
package hoardspec

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/internal/glob"
	"github.com/kubecoda/kubecoda/internal/parse"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// The limits and defaults of a profile.
const (
	DefaultPriority = 10
	MaxPriority     = 1000
	// FullScale leaves a profile's priorities as they are.
	FullScale = 100

	// MaxEntries bounds the entries of all the profiles of a volume on one node.
	MaxEntries = 10_000
	MaxPath    = 4096
	// MaxGlobs bounds each of an entry's Include and Exclude.
	MaxGlobs = 32
	MaxGlob  = 256
)

// Reach says how far below a directory an entry goes.
type Reach string

// The reaches.
const (
	// Object is a file, or a directory's listing.
	Object      Reach = "Object"
	Children    Reach = "Children"
	Descendants Reach = "Descendants"
)

// ParseExpansion reads the thesis's name for a reach: c or d, with a + unless it is static.
func ParseExpansion(text string) (reach Reach, isStatic, ok bool) {
	letter, isDynamic := strings.CutSuffix(strings.ToLower(text), "+")
	reach, ok = map[string]Reach{"c": Children, "d": Descendants}[letter]
	return reach, ok && !isDynamic, ok
}

// ParseReach reads a reach by its name, or as ParseExpansion does.
func ParseReach(text string) (reach Reach, isStatic bool, _ error) {
	if reach, isStatic, ok := ParseExpansion(strings.TrimSpace(text)); ok {
		return reach, isStatic, nil
	}
	reach, ok := parse.Match(text, Object, Children, Descendants)
	if !ok {
		return "", false, fmt.Errorf("reach cannot be %.100q; choose Descendants (d+), Children (c+), Object, d or c", text)
	}
	return reach, false, nil
}

// Entry asks for a path to be cached.
type Entry struct {
	// Path is from the volume's root, which is ".". It need not exist.
	Path string `json:"path" cbor:"1,keyasint"`
	// Priority is from 1 to MaxPriority; 0 means DefaultPriority.
	Priority int `json:"priority" cbor:"2,keyasint"`
	// Reach is Descendants if empty.
	Reach Reach `json:"reach" cbor:"3,keyasint"`
	// Static keeps to the names that are below Path when it is first walked.
	Static bool `json:"static,omitempty" cbor:"4,keyasint,omitzero"`
	// Include, unless empty, chooses among the files below Path. Exclude leaves out
	// files and whole directories. A glob without a slash matches a name; one with
	// a slash, a path from Path.
	Include []string `json:"include,omitempty" cbor:"5,keyasint,omitempty"`
	Exclude []string `json:"exclude,omitempty" cbor:"6,keyasint,omitempty"`
}

// Expansion is the reverse of ParseExpansion. It is empty for Object.
func (e Entry) Expansion() string {
	letter := map[Reach]string{Children: "c", Descendants: "d"}[e.Reach]
	if letter == "" || e.Static {
		return letter
	}
	return letter + "+"
}

// Complete returns the entry with its defaults filled in and its path and globs in
// plain form, or says what is wrong with it.
func (e Entry) Complete() (_ Entry, err error) {
	if e.Path, err = CleanPath(e.Path); err != nil {
		return e, err
	}
	e.Priority, e.Reach = cmp.Or(e.Priority, DefaultPriority), cmp.Or(e.Reach, Descendants)
	if err := CheckPriority(e.Priority); err != nil {
		return e, err
	}
	if !slices.Contains([]Reach{Object, Children, Descendants}, e.Reach) {
		return e, fmt.Errorf("reach cannot be %.100q; choose Object, Children or Descendants", e.Reach)
	}
	if e.Include, err = parseGlobs(e.Include); err != nil {
		return e, err
	}
	if e.Exclude, err = parseGlobs(e.Exclude); err != nil {
		return e, err
	}
	if max(len(e.Include), len(e.Exclude)) > MaxGlobs {
		return e, fmt.Errorf("an entry has at most %d globs to include and %[1]d to exclude", MaxGlobs)
	}
	if e.Reach == Object && (e.Static || len(e.Include)+len(e.Exclude) > 0) {
		return e, fmt.Errorf("static, include and exclude are about what lies below %q, so they need the reach Children or Descendants", e.Path)
	}
	return e, nil
}

// parseGlobs returns the globs of texts, each of which may be a list.
func parseGlobs(texts []string) (all []string, _ error) {
	for _, text := range texts {
		globs, err := glob.Parse(text)
		if err != nil {
			return nil, err
		}
		if i := slices.IndexFunc(globs, func(one string) bool { return len(one) > MaxGlob }); i >= 0 {
			return nil, fmt.Errorf("glob %.100q is over %d bytes", globs[i], MaxGlob)
		}
		all = append(all, globs...)
	}
	return all, nil
}

// CheckPriority refuses a priority that is out of range.
func CheckPriority(priority int) error {
	if priority < 1 || priority > MaxPriority {
		return fmt.Errorf("priority %d is not from 1 to %d", priority, MaxPriority)
	}
	return nil
}

// CleanPath returns a path from the volume's root in plain form. A leading slash
// means that root.
func CleanPath(given string) (string, error) {
	clean := path.Clean(strings.TrimLeft(given, "/"))
	switch {
	case given == "":
		return "", fmt.Errorf("a path is missing; the whole volume is %q", ".")
	case len(given) > MaxPath:
		return "", fmt.Errorf("the path %.100q… is over %d bytes long", given, MaxPath)
	case clean == ".." || strings.HasPrefix(clean, "../"):
		return "", fmt.Errorf("%q is outside the volume", given)
	case clean == ".":
		return clean, nil
	}
	for name := range strings.SplitSeq(clean, "/") {
		if tree.CheckName(name) != nil {
			return "", fmt.Errorf("%.300q cannot be a path: a name has at most %d bytes, and no NUL", given, tree.MaxName)
		}
	}
	return clean, nil
}

// Admits reports whether the entry's reach and globs take in the object at a path
// from the entry's own.
func (e Entry) Admits(below string, isDir bool) bool {
	if e.Reach == Object || e.Reach == Children && strings.Contains(below, "/") {
		return false
	}
	for part := below; part != "." && len(e.Exclude) > 0; part = path.Dir(part) {
		if matchesAny(e.Exclude, part) {
			return false
		}
	}
	if isDir || len(e.Include) == 0 {
		return true
	}
	for part := below; part != "."; part = path.Dir(part) {
		if matchesAny(e.Include, part) {
			return true
		}
	}
	return false
}

func matchesAny(globs []string, below string) bool {
	return slices.ContainsFunc(globs, func(one string) bool { return Matches(one, below) })
}

// Matches reports whether one of an entry's globs matches a path from the entry's own.
func Matches(pattern, below string) bool {
	if rest, isAnchored := strings.CutPrefix(pattern, "./"); isAnchored {
		pattern = "/" + rest // a cache may hold entries that Complete has not put in plain form
	}
	return glob.Match(strings.TrimRight(pattern, "/"), below)
}

// Profile is entries that come and go together.
type Profile struct {
	// Name is empty for the entries that commands have added.
	Name string `json:"name" cbor:"1,keyasint"`
	// Revision means nothing to Venus, which hands it back in Coverage.
	Revision string `json:"revision,omitempty" cbor:"2,keyasint,omitzero"`
	// Scale weighs the entries' priorities, in per cent from 1 to 100; 0 means 100.
	Scale   int     `json:"scale" cbor:"3,keyasint"`
	Entries []Entry `json:"entries" cbor:"4,keyasint"`
}

// Complete is Entry.Complete for a profile.
func (p Profile) Complete() (_ Profile, err error) {
	p.Scale = cmp.Or(p.Scale, FullScale)
	if err := CheckScale(p.Scale); err != nil {
		return p, err
	}
	if len(p.Entries) > MaxEntries {
		return p, fmt.Errorf("%d entries are more than the %d allowed", len(p.Entries), MaxEntries)
	}
	p.Entries = slices.Clone(p.Entries)
	for i := range p.Entries {
		if p.Entries[i], err = p.Entries[i].Complete(); err != nil {
			return p, fmt.Errorf("entry %d: %w", i+1, err)
		}
	}
	return p, nil
}

// CheckScale refuses a scale that is out of range.
func CheckScale(scale int) error {
	if scale < 1 || scale > FullScale {
		return fmt.Errorf("scale %d is not from 1 to %d per cent", scale, FullScale)
	}
	return nil
}

// Scaled returns what priority comes to in the profile, which must be complete.
func (p Profile) Scaled(priority int) int { return max(1, (priority*p.Scale+FullScale/2)/FullScale) }
