package changelog

import (
	"slices"
	"strings"
	"testing"
)

// marks returns the positions at which an epoch may end.
func (f *fixture) marks() (all []Seq) {
	f.update(func(log *Log) {
		for mark := log.NextEnd(1); mark != 0; mark = log.NextEnd(mark + 1) {
			all = append(all, mark)
		}
	})
	return all
}

// playMarked is play with a mark wherever history has a bar.
func (f *fixture) playMarked(history string) {
	for part := range strings.SplitSeq(history, " | ") {
		f.play(part)
		f.update((*Log).MarkEnd)
	}
}

func TestCancellationCrossesTheMarksAfterWhatItCancels(t *testing.T) {
	for history, want := range map[string][]Seq{
		"store f | store g | store h":                           {1, 2, 3},
		"store f | store g | store h | store g":                 {1, 4},
		"store f | set g mode | store h | set g mode":           {1, 4},
		"store f | store g | remove f D/f!":                     {3},
		"store f | create g D/g | store h | remove g D/g!":      {1, 4},
		"store f; claim | store g | store f":                    {1, 2, 3},
		"store f; claim | store g | store f; unclaim":           {3},
		"create f D/f | store f | remove f D/f! | store g":      {4},
		"store f | create g D/t; rename g D/t D/g | link g D/h": {1, 3, 4},
	} {
		f := newFixture(t)
		f.playMarked(history)
		if got := f.marks(); !slices.Equal(got, want) {
			t.Errorf("%s: epochs may end at %v, want %v", history, got, want)
		}
	}
}

func TestLongLogGetsMarksThatGoWithItsEntries(t *testing.T) {
	f := newFixture(t)
	for range 2*endEveryUpdates + 1 {
		f.play("link f D/f")
	}
	if got, want := f.marks(), []Seq{endEveryUpdates, 2 * endEveryUpdates}; !slices.Equal(got, want) {
		t.Fatalf("epochs may end at %v, want %v", got, want)
	}
	var done []Seq
	for seq := range Seq(endEveryUpdates) {
		done = append(done, seq+1)
	}
	f.update(func(log *Log) { log.Thaw(done) })
	if got, want := f.marks(), []Seq{2 * endEveryUpdates}; !slices.Equal(got, want) {
		t.Errorf("after the first epoch the marks are %v, want %v", got, want)
	}
}

func TestAtomicStepHasNoMarkAndTiesWhatItCancels(t *testing.T) {
	f := newFixture(t)
	f.play("store e")
	for _, step := range []string{"store f | store g", "store h | store f"} {
		f.update((*Log).BeginStep)
		f.playMarked(step)
		f.update((*Log).EndStep)
	}
	f.play("store g; store i")
	var got []Steps
	f.update(func(log *Log) {
		for entry := range log.From(0) {
			got = append(got, entry.Steps)
		}
	})
	if want := []Steps{{}, {2, 2}, {1, 2}, {1, 1}, {}}; !slices.Equal(got, want) || !slices.Equal(f.marks(), []Seq{1}) {
		t.Errorf("the entries are of the steps %v with marks at %v, want %v and only the mark before them", got, f.marks(), want)
	}
}

func TestFileGivesUpItsTemporaryName(t *testing.T) {
	f := newFixture(t)
	f.play("create f D/t; store f; rename f D/t D/f; create g D/t")
	file := parse("store f").Object
	f.update(func(log *Log) { log.FreeFirstName(file) })
	own := "D/.coda-" + file.String()
	f.want("create f " + own + "; store f; rename f " + own + " D/f; create g D/t")
}
