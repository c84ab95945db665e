package extents

import (
	"testing"

	"pgregory.net/rapid"
)

func TestSetHasWhatWasAddedInTheFewestRuns(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var (
			set   Set
			model [64]bool
		)
		for range rapid.IntRange(0, 20).Draw(t, "additions") {
			start, length := rapid.Int64Range(1, 50).Draw(t, "start"), rapid.Int64Range(1, 10).Draw(t, "length")
			set.Add(start, length)
			for i := range length {
				model[start+i] = true
			}
		}
		runs := 0
		for offset, has := range model {
			if set.Has(int64(offset)) != has {
				t.Fatalf("Has(%d) is %t", offset, !has)
			}
			if has && !model[offset-1] {
				runs++
			}
		}
		if set.starts.Len() != runs {
			t.Fatalf("%d runs are kept as %d", runs, set.starts.Len())
		}
	})
}
