package merge

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/aymanbagabas/go-udiff"

	"github.com/kubecoda/kubecoda/internal/content"
)

// maxText is the size of the largest version that MergeText reads.
const maxText = 8 << 20

func mergeText(ctx context.Context, chunks content.Store, v Versions) (content.Ref, error) {
	if max(v.Base.Size, v.Server.Size, v.Local.Size) > maxText {
		return content.Ref{}, ErrCannot
	}
	if !v.Base.IsZero() {
		if has, err := chunks.Has(ctx, []content.Ref{v.Base}); err != nil {
			return content.Ref{}, err
		} else if !has[0] {
			return content.Ref{}, ErrCannot
		}
	}
	var texts [3]string
	for i, ref := range [...]content.Ref{v.Base, v.Server, v.Local} {
		data, err := content.ReadAll(ctx, chunks, ref)
		if err != nil {
			return content.Ref{}, err
		}
		if isBinary(data) {
			return content.Ref{}, ErrCannot
		}
		texts[i] = string(data)
	}
	merged, ok := threeWay(texts[0], texts[1], texts[2])
	if !ok {
		return content.Ref{}, ErrCannot
	}
	return content.Save(ctx, chunks, bytes.NewReader(merged), int64(len(merged)))
}

// threeWay applies both sides' edits of whole lines to base. An edit that both
// made is applied once.
func threeWay(base, server, local string) (merged []byte, ok bool) {
	edits := slices.Concat(hunks(base, server), hunks(base, local))
	slices.SortStableFunc(edits, func(a, b udiff.Edit) int { return cmp.Or(a.Start-b.Start, a.End-b.End) })
	edits = slices.Compact(edits)
	done := 0
	for i, edit := range edits {
		if i > 0 && collide(edits[i-1], edit) {
			return nil, false
		}
		merged = append(append(merged, base[done:edit.Start]...), edit.New...)
		done = edit.End
	}
	return append(merged, base[done:]...), true
}

// hunks returns the edits that turn base into text, no two of them touching.
func hunks(base, text string) (joined []udiff.Edit) {
	for _, edit := range udiff.Lines(base, text) {
		if last := len(joined) - 1; last >= 0 && joined[last].End == edit.Start {
			joined[last].End, joined[last].New = edit.End, joined[last].New+edit.New
		} else {
			joined = append(joined, edit)
		}
	}
	return joined
}

// collide reports whether next, which starts no earlier, cannot follow first.
// Changes to neighbouring lines can, but an insertion at the edge of another
// change has no certain place.
func collide(first, next udiff.Edit) bool {
	if first.End != next.Start {
		return first.End > next.Start
	}
	return first.Start == first.End || next.Start == next.End || first.New != "" && !strings.HasSuffix(first.New, "\n")
}
