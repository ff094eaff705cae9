//go:build linux

package codes

import (
	"fmt"
	"math"
	"runtime"
	"slices"
	"strings"

	"github.com/klauspost/cpuid/v2"
)

var operationNames = [maxLost + 1]string{"Encode", "Decode 1 lost", "Decode 2 lost", "Decode 3 lost"}

// published holds the percentage of time that Approximate Code reports saving at h = 6, by shards lost.
var published = map[string][maxLost + 1]float64{"STAR": {56, 0, 80, 80}, "TIP": {58, 0, 80, 80}}

func publishedText(name string, lost int) string {
	figures, ok := published[name]
	switch {
	case !ok:
		return ""
	case lost == 0:
		return fmt.Sprintf("%.0f%%", figures[lost])
	case lost == 1:
		return "about none"
	}
	return fmt.Sprintf("over %.0f%%", figures[lost])
}

// overWidths returns the mean, least and greatest of a figure over every k.
func overWidths(figure func(k int) float64) (mean, least, most float64) {
	var all []float64
	for k := minData; k <= maxData; k++ {
		all = append(all, figure(k))
		mean += figure(k) / (maxData - minData + 1)
	}
	return mean, slices.Min(all), slices.Max(all)
}

func tables(r results) string {
	var b strings.Builder
	fmt.Fprintf(&b, "Measured on %q with %s and ISA-L %s. Most allocations for a stripe, in any case: %d.\n",
		strings.TrimSpace(cpuid.CPU.BrandName), runtime.Version(), isalVersion, r.allocations)

	b.WriteString("\nTime saved by segmenting: the mean over k = 5 to 17, and the range.\n\n")
	b.WriteString("| Operation | Code | h = 4 | h = 6 | Published, h = 6 |\n| --- | --- | --- | --- | --- |\n")
	for lost, name := range operationNames {
		for _, f := range families {
			if lost > 1 && publishedText(f.name, lost) == "" {
				continue // the saving is 1 - 1/h whatever the code
			}
			fmt.Fprintf(&b, "| %s | %s |", name, f.name)
			for _, h := range []int{4, 6} {
				mean, least, most := overWidths(func(k int) float64 { return r.saving(operation{f.name, k, lost}, h) })
				fmt.Fprintf(&b, " %d%% (%d to %d) |", round(mean), round(least), round(most))
			}
			fmt.Fprintf(&b, " %s |\n", publishedText(f.name, lost))
		}
	}

	b.WriteString("\nSpeed of plain RS as a multiple of ISA-L's, over the same k.\n\n| Operation | Mean | Least | Most |\n| --- | --- | --- | --- |\n")
	for lost, name := range operationNames {
		mean, least, most := overWidths(func(k int) float64 {
			return r.seconds(operation{isal.name, k, lost}, 1) / r.seconds(operation{rs.name, k, lost}, 1)
		})
		fmt.Fprintf(&b, "| %s | %.2f | %.2f | %.2f |\n", name, mean, least, most)
	}
	for lost := range operationNames {
		writeTimes(&b, r, lost)
	}
	return b.String()
}

func round(x float64) int { return int(math.Round(x)) }

func writeTimes(b *strings.Builder, r results, lost int) {
	fmt.Fprintf(b, "\n<details><summary>%s: microseconds for a stripe, plain / h = 4 / h = 6</summary>\n\n| k |", operationNames[lost])
	for _, f := range families {
		fmt.Fprintf(b, " %s |", f.name)
	}
	b.WriteString("\n|" + strings.Repeat(" --- |", len(families)+1) + "\n")
	for k := minData; k <= maxData; k++ {
		fmt.Fprintf(b, "| %d |", k)
		for _, f := range families {
			op := operation{f.name, k, lost}
			fmt.Fprintf(b, " %.1f / %.1f / %.1f |", 1e6*r.seconds(op, 1), 1e6*r.seconds(op, 4), 1e6*r.seconds(op, 6))
		}
		b.WriteString("\n")
	}
	b.WriteString("\n</details>\n")
}
