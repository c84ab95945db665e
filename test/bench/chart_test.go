package bench

import (
	"fmt"
	"html"
	"math"
	"slices"
	"strings"
)

var colours = map[string]string{
	"connected": "#0b5cad", "disconnected": "#6aaae4", "loopback": "#8c8c8c", "sshfs": "#e69f00", "MooseFS": "#009e73", "rclone": "#cc79a7",
}

// chart draws the times as multiples of ext4's, on a logarithmic scale, as SVG.
func chart(works []work, times timings) string {
	const left, top, decade, decades, bar, gap = 230.0, 60.0, 150.0, 3.5, 11.0, 14.0
	var (
		svg    strings.Builder
		names  = slices.Concat(codas, others)
		group  = bar*float64(len(names)) + gap
		bottom = top + group*float64(len(works))
	)
	place := func(multiple float64) float64 { return left + decade*min(max(math.Log10(2*multiple), 0), decades) }
	box := func(x, y, width, height float64, colour string) {
		fmt.Fprintf(&svg, `<rect x="%.0f" y="%.0f" width="%.0f" height="%.0f" fill="%s"/>`+"\n", x, y, width, height, colour)
	}
	label := func(x, y float64, anchor, text string) {
		fmt.Fprintf(&svg, `<text x="%.0f" y="%.0f" text-anchor="%s">%s</text>`+"\n", x, y, anchor, html.EscapeString(text))
	}
	width := left + decade*decades + 50
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%.0f" height="%.0f" font-family="sans-serif" font-size="11">`+"\n", width, bottom)
	box(0, 0, width, bottom, "white")
	label(10, 16, "start", "Time as a multiple of ext4's; shorter is better. KubeCoda is blue, and its target red.")
	for i, name := range names {
		box(left+95*float64(i), 25, 10, 10, colours[name])
		label(left+95*float64(i)+14, 34, "start", name)
	}
	for _, multiple := range []float64{1, 10, 100, 1000} {
		box(place(multiple), top-4, 1, bottom-top, "#cccccc")
		label(place(multiple), top-8, "middle", digits(multiple)+"×")
	}
	for i, w := range works {
		y := top + group*float64(i)
		label(left-8, y+group/2-4, "end", strings.ReplaceAll(w.name, "`", ""))
		for j, name := range names {
			if multiple, found := times.of(w, name, "ext4"); found {
				box(left, y+bar*float64(j), place(multiple)-left, bar-1, colours[name])
				label(max(place(multiple), place(w.target))+5, y+bar*float64(j+1)-2, "start", digits(multiple))
			}
		}
		box(place(w.target), y-2, 2, bar*float64(len(codas))+3, "#d62728")
	}
	return svg.String() + "</svg>\n"
}
