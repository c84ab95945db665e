package hoardspec

import (
	"fmt"
	"slices"
	"strings"
)

// Reason says why something that is hoarded is not cached.
type Reason string

// The reasons, from the one that most needs a person to the one that needs none.
const (
	// NoSuchPath is for an entry that leads nowhere, or out of the volume.
	NoSuchPath Reason = "NoSuchPath"
	// NoMatch is for an entry whose Include leaves no file to hoard.
	NoMatch Reason = "NoMatch"
	// NoSpace means that the cache is full of what has no lower priority.
	NoSpace Reason = "NoSpace"
	// Failed means that Vice or the disk gave an error, or that a program holds
	// on to an older version. Venus keeps trying.
	Failed   Reason = "Failed"
	Offline  Reason = "Offline"
	Fetching Reason = "Fetching"
)

// Tally counts the files that are hoarded, as far as they are known, and those
// of them whose current versions are cached.
type Tally struct {
	WantedFiles int64 `json:"wantedFiles" cbor:"11,keyasint,omitzero"`
	WantedBytes int64 `json:"wantedBytes" cbor:"12,keyasint,omitzero"`
	CachedFiles int64 `json:"cachedFiles" cbor:"13,keyasint,omitzero"`
	CachedBytes int64 `json:"cachedBytes" cbor:"14,keyasint,omitzero"`
	// UnlistedDirs counts the directories whose files are not known yet.
	UnlistedDirs int64 `json:"unlistedDirs" cbor:"15,keyasint,omitzero"`
}

// Plus returns t with times other added.
func (t Tally) Plus(other Tally, times int64) Tally {
	return Tally{
		WantedFiles: t.WantedFiles + times*other.WantedFiles, WantedBytes: t.WantedBytes + times*other.WantedBytes,
		CachedFiles: t.CachedFiles + times*other.CachedFiles, CachedBytes: t.CachedBytes + times*other.CachedBytes,
		UnlistedDirs: t.UnlistedDirs + times*other.UnlistedDirs,
	}
}

// IsWhole reports whether all that is wanted is known and cached.
func (t Tally) IsWhole() bool { return t.CachedFiles == t.WantedFiles && t.UnlistedDirs == 0 }

// Coverage is how much of an entry, a profile or a whole hoard is cached. A file
// counts once, however many entries want it.
type Coverage struct {
	Tally

	// UnguaranteedBytes is the most of the wanted bytes that may be evicted, or find no room,
	// because the node's hoards take over three quarters of its cache.
	UnguaranteedBytes int64 `json:"unguaranteedBytes"`
	// Reason is empty if and only if everything is cached.
	Reason Reason `json:"reason,omitempty"`
	// Detail says more, with a path as an example. It can hold any bytes.
	Detail string `json:"detail,omitempty"`
}

// Percent returns the share of the wanted bytes that is cached: 100 only if everything is.
func (c Coverage) Percent() int {
	if c.Reason == "" {
		return 100
	}
	return min(99, int(100*float64(c.CachedBytes)/float64(max(c.WantedBytes, 1))))
}

// With returns the sum of two coverages. It has the reason that most needs a person.
func (c Coverage) With(other Coverage) Coverage {
	order := []Reason{"", Fetching, Offline, Failed, NoSpace, NoMatch, NoSuchPath}
	if slices.Index(order, other.Reason) > slices.Index(order, c.Reason) || other.Reason == c.Reason && other.Detail < c.Detail {
		c.Reason, c.Detail = other.Reason, other.Detail
	}
	c.Tally = c.Plus(other.Tally, 1)
	c.UnguaranteedBytes += other.UnguaranteedBytes
	return c
}

// Report is the hoard of one volume on one node. Scripts depend on its JSON.
type Report struct {
	Coverage

	Profiles []ProfileReport `json:"profiles"`
}

// ProfileReport is a profile's part of a Report.
type ProfileReport struct {
	Name     string `json:"name"`
	Revision string `json:"revision,omitempty"`
	Scale    int    `json:"scale"`
	Coverage
	// Usable is set if the version that programs see is cached whole, even while a newer one is not.
	Usable bool `json:"usable"`

	Entries []EntryReport `json:"entries"`
}

// Warnings names the globs of the profile that match nothing, an entry to a line. They may
// be misspelt, or be for files to come. An entry that has the reason NoMatch has said so already.
func (p ProfileReport) Warnings() (lines []string) {
	for _, e := range p.Entries {
		if len(e.Unmatched) > 0 && e.Reason != NoMatch {
			lines = append(lines, fmt.Sprintf("nothing in %s has matched %s", e.Path, strings.Join(e.Unmatched, ", ")))
		}
	}
	return lines
}

// EntryReport is an entry's part of a Report.
type EntryReport struct {
	Entry
	Coverage

	// Unmatched are those of the entry's globs that have matched nothing since it
	// was added. It is empty until all that is below the path is known.
	Unmatched []string `json:"unmatched,omitempty"`
}
