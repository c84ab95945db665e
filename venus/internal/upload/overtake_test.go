package upload

import (
	"maps"
	"slices"
	"testing"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
)

type noObjects struct{}

func (noObjects) Object(tree.ID) tree.Object { return tree.Object{} }

func id(letter byte) tree.ID   { return tree.ID{letter} }
func at(name string) tree.Link { return tree.Link{Dir: tree.Root, Name: name} }
func store(file byte) tree.Record {
	return tree.Record{Op: tree.OpStore, Kind: tree.File, Object: id(file)}
}

func create(file byte, name string) tree.Record {
	return tree.Record{Op: tree.OpCreate, Kind: tree.File, Object: id(file), To: at(name)}
}

func rename(file byte, from, to string) tree.Record {
	return tree.Record{Op: tree.OpRename, Kind: tree.File, Object: id(file), From: at(from), To: at(to)}
}

// The file a is late in each case.
func TestWhatOvertakesALateFile(t *testing.T) {
	for name, c := range map[string]struct {
		log   []tree.Record
		tied  []changelog.Seq
		going []changelog.Seq
	}{
		"an unrelated file": {
			log: []tree.Record{create('a', "a"), store('a'), create('b', "b"), store('b')}, going: []changelog.Seq{3, 4},
		},
		"no file that takes a name which it leaves": {
			log: []tree.Record{rename('a', "x", "y"), create('b', "x"), store('b'), store('c')}, going: []changelog.Seq{4},
		},
		"no earlier record of such a file, nor what depends on that": {
			log: []tree.Record{store('b'), rename('b', "b", "t"), create('c', "b"), rename('a', "x", "y"), rename('b', "t", "x")},
		},
		"nothing that is tied to it": {
			log: []tree.Record{store('b'), store('c'), store('a')}, tied: []changelog.Seq{1, 3}, going: []changelog.Seq{2},
		},
	} {
		var entries []changelog.Entry
		ties := map[changelog.Seq][]tie{}
		for i, r := range c.log {
			seq := changelog.Seq(i + 1)
			entries, ties[seq] = append(entries, changelog.Entry{Seq: seq, Record: r}), []tie{{file: r.Object}}
		}
		for _, seq := range c.tied {
			ties[seq] = append(ties[seq], tie{step: 1})
		}
		going, left := overtake(entries, nil, ties, map[tree.ID]bool{id('a'): true}, noObjects{})
		var got []changelog.Seq
		for _, entry := range going {
			got = append(got, entry.Seq)
		}
		if !slices.Equal(got, c.going) || len(going)+len(left) != len(entries) {
			t.Errorf("%s: %v go and %d are left, want %v to go", name, got, len(left), c.going)
		}
	}
}

func TestOverlappingStepsAreJoined(t *testing.T) {
	var entries []changelog.Entry
	for i, steps := range [][2]uint64{{0, 0}, {2, 2}, {1, 2}, {3, 3}, {5, 5}, {4, 6}, {6, 7}} {
		entries = append(entries, changelog.Entry{Seq: changelog.Seq(i + 1), Steps: changelog.Steps{First: steps[0], Last: steps[1]}})
	}
	if got, want := joinSteps(entries), (map[changelog.Seq]uint64{2: 1, 3: 1, 4: 3, 5: 4, 6: 4, 7: 4}); !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestStatesOfAnEpoch(t *testing.T) {
	allowed := map[state][]state{cut: {uploaded, abandoned}, uploaded: {frozen, abandoned}, frozen: {settled}}
	for from := cut; from <= abandoned; from++ {
		for to := cut; to <= abandoned; to++ {
			if got, want := from.mayBecome(to), slices.Contains(allowed[from], to); got != want {
				t.Errorf("that an epoch which is %s may become %s is %t", from, to, got)
			}
		}
	}
}
