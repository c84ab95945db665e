package verify

import (
	"fmt"
	"slices"
	"strings"
)

// step is a move from one state to another.
type step[S comparable] struct {
	who   int // the client, or -1
	label string
	// fair steps are those that the protocol takes by itself, sooner or later.
	// The others are up to programs and to chance.
	fair bool
	to   S
}

// graph is every reachable state, in order of distance from the first.
type graph[S comparable] struct {
	states []S
	// came says how each state was first reached, and fair where its fair steps lead.
	came []arrival
	fair [][]int32
}

type arrival struct {
	from  int32
	who   int8
	label string
}

func explore[S comparable](start S, steps func(S) []step[S]) *graph[S] {
	g := &graph[S]{states: []S{start}, came: []arrival{{}}}
	index := map[S]int32{g.states[0]: 0}
	for i := int32(0); int(i) < len(g.states); i++ {
		var fair []int32
		for _, s := range steps(g.states[i]) {
			j, known := index[s.to]
			if !known {
				j = int32(len(g.states))
				index[s.to] = j
				g.states, g.came = append(g.states, s.to), append(g.came, arrival{i, int8(s.who), s.label})
			}
			if s.fair {
				fair = append(fair, j)
			}
		}
		g.fair = append(g.fair, fair)
	}
	return g
}

// trace returns a shortest way to the i-th state.
func (g *graph[S]) trace(i int32) string {
	var labels []string
	for ; i > 0; i = g.came[i].from {
		who := "server"
		if g.came[i].who >= 0 {
			who = fmt.Sprint("client ", g.came[i].who+1)
		}
		labels = append(labels, who+" "+g.came[i].label)
	}
	slices.Reverse(labels)
	return "\n\t" + strings.Join(labels, "\n\t")
}

// always returns a shortest way to a state in which holds is false, or "".
func (g *graph[S]) always(holds func(S) bool) (counterexample string) {
	if i := slices.IndexFunc(g.states, func(s S) bool { return !holds(s) }); i >= 0 {
		return g.trace(int32(i))
	}
	return ""
}

// eventually checks that from every state the fair steps alone come to rest,
// and only in states where holds is true.
func (g *graph[S]) eventually(holds func(S) bool) (counterexample string) {
	for i, s := range g.states {
		if len(g.fair[i]) == 0 && !holds(s) {
			return g.trace(int32(i)) + "\n\tand nothing more happens"
		}
	}
	const unvisited, onPath, restful = 0, 1, 2
	marks := make([]int8, len(g.states))
	var loops func(i int32) bool
	loops = func(i int32) bool {
		if marks[i] != unvisited {
			return marks[i] == onPath
		}
		if marks[i] = onPath; slices.ContainsFunc(g.fair[i], loops) {
			return true
		}
		marks[i] = restful
		return false
	}
	for i := range int32(len(g.states)) {
		if loops(i) {
			return g.trace(i) + "\n\tand the protocol never comes to rest"
		}
	}
	return ""
}
