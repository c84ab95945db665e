package content

import (
	"cmp"
	"context"
	"slices"
)

// Common returns, in order, the ranges in which two versions have the same chunks at the same
// offsets. It fetches only the indexes above their differences.
func Common(ctx context.Context, source Source, a, b Ref) (common []Range, err error) {
	if a.IsZero() || b.IsZero() {
		return nil, nil
	}
	nodes := []Leaf{{Ref: a}, {Ref: b}}
	for level := max(a.Level, b.Level); ; level-- {
		count := map[Leaf]int{}
		for _, node := range nodes {
			if count[node]++; count[node] == 2 {
				common = append(common, Range{node.Offset, node.end()})
			}
		}
		if level == 0 {
			break
		}
		var indexes, lower []Leaf
		for _, node := range nodes {
			switch {
			case count[node] == 2 || node.isHole():
			case node.Level == level:
				indexes = append(indexes, node)
			default:
				lower = append(lower, node)
			}
		}
		children, err := childrenOf(ctx, source, indexes)
		if err != nil {
			return nil, err
		}
		nodes = lower
		for _, index := range indexes {
			nodes = append(nodes, placed(children[index.Ref], index.Offset)...)
		}
	}
	slices.SortFunc(common, func(a, b Range) int { return cmp.Compare(a.From, b.From) })
	return common, nil
}

// Gaps returns the ranges below size that none of ranges has. Those are sorted and disjoint.
func Gaps(ranges []Range, size int64) (gaps []Range) {
	var from int64
	for _, r := range append(slices.Clip(ranges), Range{size, size}) {
		if from < r.From {
			gaps = append(gaps, Range{from, r.From})
		}
		from = r.To
	}
	return gaps
}
