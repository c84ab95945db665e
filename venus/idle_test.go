package venus

import (
	"slices"
	"testing"
)

func TestIdlenessBeginsOnceAfterEachSpellOfWork(t *testing.T) {
	var (
		idle      idleness
		allocated uint64
		began     []int
	)
	for second := range 100 {
		if allocated += busyBytes / 2; slices.Contains([]int{3, 12, 50}, second) {
			allocated += busyBytes
		}
		if idle.begins(allocated) {
			began = append(began, second)
		}
	}
	if want := []int{12 + idleSeconds, 50 + idleSeconds}; !slices.Equal(began, want) {
		t.Errorf("idleness began at %v, want %v", began, want)
	}
}
