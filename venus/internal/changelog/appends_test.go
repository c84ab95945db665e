package changelog

import (
	"slices"
	"strings"
	"testing"
)

func TestAStoreAppendsOnlyIfAllThatItStandsForDid(t *testing.T) {
	for history, want := range map[string][]bool{
		"append; append":                  {true},
		"append; set f mtime; append":     {true},
		"store f; append":                 {false},
		"append; store f":                 {false},
		"store f; claim; append":          {false, true},
		"store f; claim; append; unclaim": {false},
		"append; claim; append; unclaim":  {true},
	} {
		f := newFixture(t)
		for step := range strings.SplitSeq(history, "; ") {
			if step != "append" {
				f.play(step)
				continue
			}
			r := parse("store f")
			r.Appends = true
			f.update(func(log *Log) { log.Append(r) })
		}
		var got []bool
		f.update(func(log *Log) {
			for entry := range log.From(0) {
				got = append(got, entry.Record.Appends)
			}
		})
		if !slices.Equal(got, want) {
			t.Errorf("%s: the records append %v, want %v", history, got, want)
		}
	}
}
