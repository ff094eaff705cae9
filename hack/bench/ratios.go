package main

import (
	"fmt"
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
