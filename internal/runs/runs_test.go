package runs

import "testing"

func TestCommonFindsWhereHistoriesPart(t *testing.T) {
	node := History{Runs: []Run{{}, {ID: 1, First: 5}, {ID: 2, First: 10}}, Stamp: 12}
	for name, test := range map[string]struct {
		server History
		common uint64
		has    bool
	}{
		"the same":                    {node, 12, true},
		"further on":                  {node.With([]Run{{ID: 3, First: 13}}, 20), 12, true},
		"put back within a run":       {node.With(nil, 11), 11, false},
		"put back, and further on":    {node.With([]Run{{ID: 3, First: 12}}, 20), 11, false},
		"put back before a run":       {node.With([]Run{{ID: 3, First: 8}}, 20), 7, false},
		"put back before any run":     {History{Runs: []Run{{}}, Stamp: 3}, 3, false},
		"with the old runs forgotten": {History{Runs: []Run{{ID: 9, First: 30}}, Stamp: 40}, 0, false},
	} {
		if got := node.Common(test.server); got != test.common || test.server.Common(node) != got {
			t.Errorf("%s: the histories part after %d, want %d", name, got, test.common)
		}
		if got := test.server.Has(node.At(node.Stamp)); got != test.has {
			t.Errorf("%s: Has says %v", name, got)
		}
	}
}

func TestHistoryIsBounded(t *testing.T) {
	var h History
	for i := range uint64(2 * Kept) {
		h = h.With([]Run{{ID: i, First: i}}, i)
	}
	if err := h.Validate(); err != nil || h.Runs[0].ID != Kept {
		t.Errorf("the history starts at %+v: %v", h.Runs[0], err)
	}
}
