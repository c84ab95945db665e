package verify

import (
	"slices"
	"testing"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/test/mutant"
)

// covered returns those needs of any program that a node would act on, except as a node that is cut off.
func (m *sharingModel) covered(n sharer) (scopes []delegation.Scope) {
	for _, d := range m.holdings.values[n.held] {
		for _, program := range m.programs {
			for _, need := range program {
				if n.lapsed&(1<<d.ID) == 0 && d.Covers(need) {
					scopes = append(scopes, need)
				}
			}
		}
	}
	return scopes
}

// excludes: no two connected nodes hold rights that conflict.
func (m *sharingModel) excludes(s sharingState) bool {
	var others []delegation.Scope
	for _, n := range s.nodes {
		own := m.covered(n)
		if delegation.Conflict(own, others) {
			return false
		}
		others = append(others, own...)
	}
	return true
}

// cutsOffOnlyAfterStall keeps excludes from holding merely because nodes are cut off.
func cutsOffOnlyAfterStall(s sharingState) bool {
	return s.hasStalled || !slices.ContainsFunc(s.nodes[:], func(n sharer) bool { return n.lapsed != 0 })
}

// isServed: no node that is alive waits for a grant.
func (*sharingModel) isServed(s sharingState) bool {
	return !slices.ContainsFunc(s.nodes[:], func(n sharer) bool { return n.isWaiting && !n.isSilent })
}

func TestDelegations(t *testing.T) {
	need := func(rights delegation.Rights, path delegation.Path) delegation.Scope {
		return delegation.Scope{Path: path, Rights: rights}
	}
	write := func(path delegation.Path) delegation.Scope { return need(delegation.Write, path) }
	for _, test := range []struct {
		name  string
		model *sharingModel
	}{
		{"two nodes write one file", &sharingModel{failures: 2, programs: [][]delegation.Scope{{write("/f")}, {write("/f")}}}},
		{"two nodes write each other's files", &sharingModel{failures: 1, programs: [][]delegation.Scope{
			{write("/a/f"), write("/g")}, {write("/g"), write("/a")},
		}}},
		{"two nodes append and one replaces", &sharingModel{failures: 1, programs: [][]delegation.Scope{
			{need(delegation.Append, "/d/log")}, {need(delegation.Append, "/d/log")}, {write("/d/log")},
		}}},
		{"a node writes around the locks of two others", &sharingModel{failures: 1, programs: [][]delegation.Scope{
			{write("/d/f")}, {need(delegation.ShareLock, "/d/db")}, {need(delegation.Lock, "/d/db")},
		}}},
	} {
		t.Run(test.name, func(t *testing.T) {
			m := test.model
			g := explore(m.start(), m.steps)
			t.Logf("%d states, %d of the table, with up to %d failures", len(g.states), len(m.tables.histories.values), m.failures)
			holds(t, "exclusion (two connected nodes never both hold a right)", g.always(m.excludes))
			holds(t, "patience (no node is cut off unless one has stalled)", g.always(cutsOffOnlyAfterStall))
			holds(t, "liveness (no request waits for ever)", g.eventually(m.isServed))
		})
	}
}

func TestPlantedFaultsOfTheTableAreCaught(t *testing.T) {
	const table, queue, widen = "../../internal/delegation/table.go", "../../internal/delegation/table_queue.go", "../../internal/delegation/table_widen.go"
	for name, fault := range map[string]mutant.Fault{
		"a grant during the grace period":    {File: table, Right: "if !now.Before(t.graceEnds) {", Wrong: "if true {"},
		"a broken stream taken as a goodbye": {File: table, Right: "s.isOpen, s.heard = false, now", Wrong: "s.isOpen, s.heard = false, time.Time{}"},
		"a hello that was overtaken":         {File: table, Right: "hello.Attempt < s.attempt", Wrong: "false"},
		"a silent node that is not revoked":  {File: queue, Right: "if now.Before(b.deadline()) {", Wrong: "if true {"},
		"a directory without its exceptions": {File: widen, Right: "lent.with(Scope{dir, All}, except)", Wrong: "lent.with(Scope{dir, All}, nil)"},
	} {
		t.Run(name, func(t *testing.T) { catch(t, fault, "^TestDelegations$") })
	}
}
