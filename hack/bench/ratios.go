package main

import (
	"fmt"
	"math"
	"strings"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
)

// ratio is the speed in one of our columns over another speed. It is NaN if either was not measured.
type ratio struct {
	what string
	of   func(t *rig.Table, ours string) float64
}

func speedRatio(what string, m rig.Measure, peer string) ratio {
	return ratio{what, func(t *rig.Table, ours string) float64 { return t.Median(ours, m) / t.Median(peer, m) }}
}

func timeRatio(what string, m rig.Measure, peer string) ratio {
	return ratio{what, func(t *rig.Table, ours string) float64 { return t.Median(peer, m) / t.Median(ours, m) }}
}

func ownRatio(what string, m, base rig.Measure) ratio {
	return ratio{what, func(t *rig.Table, ours string) float64 { return t.Median(ours, m) / t.Median(ours, base) }}
}

func printRatios(title string, t *rig.Table, columns []string, ratios []ratio) {
	if len(columns) == 0 {
		return
	}
	rig.Header(append([]string{title}, columns...)...)
	for _, r := range ratios {
		var cells []string
		for _, column := range columns {
			cells = append(cells, rig.Figure(r.of(t, column)))
		}
		if strings.Join(cells, "") != "" {
			rig.Row(append([]string{r.what}, cells...)...)
		}
	}
	fmt.Println()
}

type bar struct {
	label string
	value float64
}

func barsOf(storage string, t *rig.Table, column string, ratios []ratio) (bars []bar) {
	for _, r := range ratios {
		if value := r.of(t, column); !math.IsNaN(value) {
			bars = append(bars, bar{storage + ": " + r.what, value})
		}
	}
	return bars
}

// draw makes an SVG chart, on a scale of doublings around 1.
func draw(bars []bar) string {
	const left, perDoubling, row, top = 340, 70, 20, 30
	x := func(v float64) float64 { return left + perDoubling*(3+max(-3, min(3, math.Log2(v)))) }
	var svg strings.Builder
	height := top + row*len(bars) + 10
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="820" height="%d" font-family="sans-serif" font-size="12">`+"\n", height)
	fmt.Fprintln(&svg, `<rect width="100%" height="100%" fill="white"/>`)
	fmt.Fprintln(&svg, `<text x="8" y="18" font-weight="bold">Speed of apprfs</text>`)
	for _, v := range []float64{0.125, 0.25, 0.5, 1, 2, 4, 8} {
		fmt.Fprintf(&svg, `<path d="M%.0f 24V%d" stroke="#ddd"/><text x="%.0f" y="18" text-anchor="middle">%gx</text>`+"\n", x(v), height, x(v), v)
	}
	for i, b := range bars {
		y, colour := top+row*i, "#2a7ab0"
		if b.value < 1 {
			colour = "#d9642c"
		}
		fmt.Fprintf(&svg, `<text x="8" y="%d">%s</text><rect x="%.0f" y="%d" width="%.0f" height="14" fill="%s"/><text x="775" y="%d">%.2f</text>`+"\n",
			y+11, b.label, min(x(1), x(b.value)), y, max(1, math.Abs(x(b.value)-x(1))), colour, y+11, b.value)
	}
	return svg.String() + "</svg>\n"
}
