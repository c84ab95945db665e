package coherence

import (
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestChoice(t *testing.T) {
	const auto, eager = false, true
	volume := func(wasted int) Choice { return Choice{Held: VolumeCallback, Wasted: wasted, Calm: dwell} }
	for name, test := range map[string]struct {
		Choice
		Belief
		objects int
		eager   bool
		want    Callback
	}{
		"Auto starts with the volume":            {Choice{}, Belief{}, 1, auto, VolumeCallback},
		"Auto puts up with a little waste":       {volume(minWaste - 1), Belief{}, 1, auto, VolumeCallback},
		"Auto leaves a busy volume":              {volume(minWaste), Belief{}, 1, auto, FileCallbacks},
		"but not before naming files pays":       {volume(999), Belief{}, 1000, auto, VolumeCallback},
		"Auto gives back idle file callbacks":    {Choice{Held: FileCallbacks, Calm: idleAfter}, Belief{}, 1, auto, VolumeCallback},
		"FileCallbacks keeps them":               {Choice{Held: FileCallbacks, Calm: idleAfter}, Belief{}, 1, eager, FileCallbacks},
		"FileCallbacks names a few at once":      {Choice{}, Belief{}, fewObjects, eager, FileCallbacks},
		"and many only when something changes":   {volume(0), Belief{}, fewObjects + 1, eager, VolumeCallback},
		"the volume covers a cache that grows":   {Choice{Held: FileCallbacks}, Belief{Outgrown: true}, 1, eager, VolumeCallback},
		"and one that is too large to be listed": {volume(1 << 30), Belief{}, MaxObjects + 1, eager, VolumeCallback},
	} {
		if got := test.Next(test.Belief, test.objects, test.eager); got != test.want {
			t.Errorf("%s: got %s", name, got)
		}
	}
}

func TestAutoNamesNoMoreObjectsThanItHasWasted(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var (
			choice        Choice
			belief        Belief
			named, wasted int
		)
		objects := rapid.IntRange(1, 300).Draw(t, "objects")
		for range 200 {
			choice.Calm += time.Duration(rapid.IntRange(0, 1000).Draw(t, "seconds")) * time.Second
			if changes := rapid.IntRange(0, 100).Draw(t, "changes"); choice.Held == VolumeCallback {
				choice.Wasted, wasted = choice.Wasted+changes, wasted+changes
			}
			if rapid.Bool().Draw(t, "the cache grows") {
				objects++
				belief.Grow()
			}
			if next := choice.Next(belief, objects, false); next != choice.Held {
				if belief.Subscribe(next == FileCallbacks); belief.Files {
					named += max(objects, minWaste)
				}
				choice = Choice{Held: next}
			}
		}
		if named > wasted {
			t.Fatalf("it named %d objects after wasting %d", named, wasted)
		}
	})
}
