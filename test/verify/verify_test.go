package verify

import (
	"regexp"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/internal/coherence"
	"github.com/kubecoda/kubecoda/test/mutant"
)

func forEachClient(holds func(state, client) bool) func(state) bool {
	return func(s state) bool { return holds(s, s.clients[0]) && holds(s, s.clients[1]) }
}

// cc: if a client believes its copy valid, so does the server.
func (m model) cc(s state, c client) bool { return !c.believesValid() || m.serverBelievesValid(s, c) }

func (m model) converse(s state, c client) bool {
	return !m.serverBelievesValid(s, c) || c.believesValid()
}

// ccPrime: if the server does not believe a copy valid, then after the bound on
// transmission delay neither does the client.
func (m model) ccPrime(s state, c client) bool {
	return m.serverBelievesValid(s, c) || !m.afterDelay(s, c).believesValid()
}

func holds(t *testing.T, property, counterexample string) {
	t.Helper()
	if counterexample != "" {
		t.Errorf("%s FAILS:%s", property, counterexample)
	} else {
		t.Logf("%s holds", property)
	}
}

// fails checks that the shortest counterexample has the given step.
func fails(t *testing.T, property, counterexample, step string) {
	t.Helper()
	if !strings.Contains(counterexample, step) {
		t.Errorf("%s should fail after %q, and has the counterexample %q", property, step, counterexample)
	} else {
		t.Logf("%s fails, as in the paper:%s", property, counterexample)
	}
}

func run(t *testing.T, m model) *graph[state] {
	t.Helper()
	g := explore(m.start(), m.steps)
	t.Logf("%d states, with up to %d commits and %d failures", len(g.states), m.commits, m.failures)
	return g
}

func TestAFS1(t *testing.T) {
	m := model{callback: coherence.NoCallback, commits: 2, failures: 1}
	g := run(t, m)
	holds(t, "CC", g.always(forEachClient(m.cc)))
	fails(t, "the converse of CC", g.always(forEachClient(m.converse)), "has its validation answered")
	holds(t, "close-to-open consistency", g.always(forEachClient(func(_ state, c client) bool { return !c.believesValid() || c.data >= c.opened })))
}

var withCallbacks = map[string]coherence.Callback{"AFS-2": coherence.FileCallbacks, "Coda+": coherence.VolumeCallback}

// isCurrent is true of a client that has the latest version and knows that, or has none.
func isCurrent(s state, c client) bool {
	return c.meta == 0 || c.believesValid() && c.data == s.version(s.stamp)
}

func TestCallbacks(t *testing.T) {
	for name, callback := range withCallbacks {
		t.Run(name, func(t *testing.T) {
			m := model{callback: callback, commits: 2, failures: 1}
			g := run(t, m)
			noFailure := func(s state) bool { return s.failures > 0 || forEachClient(m.cc)(s) }
			fails(t, "CC", g.always(noFailure), "commits the file")
			holds(t, "CC′", g.always(forEachClient(m.ccPrime)))
			holds(t, "liveness (every client becomes current)", g.eventually(forEachClient(isCurrent)))
		})
	}
}

func TestFillsRacingInvalidations(t *testing.T) {
	for name, callback := range withCallbacks {
		t.Run(name, func(t *testing.T) {
			m := model{callback: callback, commits: 3, failures: 1, fills: true}
			if testing.Short() {
				m.commits--
			}
			g := run(t, m)
			holds(t, "CC′", g.always(func(s state) bool { return m.ccPrime(s, s.clients[0]) }))
			holds(t, "liveness (no stale entry lasts for ever)", g.eventually(func(s state) bool { return isCurrent(s, s.clients[0]) }))
		})
	}
}

func TestPlantedFaultsAreCaught(t *testing.T) {
	const source = "../../internal/coherence/coherence.go"
	for name, fault := range map[string]mutant.Fault{
		"a dropped break":                   {File: source, Right: "broken || !p.Answered", Wrong: "broken && false || !p.Answered"},
		"< for <= on versions":              {File: source, Right: "if since <= b.Stamp", Wrong: "if since < b.Stamp"},
		"a stamp kept after a volume break": {File: source, Right: "	b.Expect(n.Stamp)\n", Wrong: ""},
		"a fill that was overtaken":         {File: source, Right: "b.Stamp = min(b.Stamp, stamp)", Wrong: ""},
		"a report taken for new objects":    {File: source, Right: "if !b.Outgrown {", Wrong: "if true {"},
	} {
		t.Run(name, func(t *testing.T) {
			catch(t, fault, "Fills")
		})
	}
}

// catch plants a fault, and prints the counterexample that the named tests find.
func catch(t *testing.T, fault mutant.Fault, tests string) {
	t.Helper()
	_, finding, _ := strings.Cut(mutant.Catch(t, fault, "FAILS:", "-run", tests, "-failfast", "-short"), "FAILS:")
	t.Logf("caught:%s", strings.TrimRight(findingEnd.Split(finding, 2)[0], " \n"))
}

var findingEnd = regexp.MustCompile(`\w+_test\.go|FAIL`)
