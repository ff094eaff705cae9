package rig

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// Measure names a row of a table, with its unit.
type Measure string

type cell struct {
	column string
	row    Measure
}

// Table holds every sample. Its rows and columns are in the order of their first samples.
type Table struct {
	columns []string
	rows    []Measure
	samples map[cell][]float64
}

func (t *Table) add(column string, row Measure, value float64) {
	if t.samples == nil {
		t.samples = map[cell][]float64{}
	}
	if !slices.Contains(t.columns, column) {
		t.columns = append(t.columns, column)
	}
	if !slices.Contains(t.rows, row) {
		t.rows = append(t.rows, row)
	}
	at := cell{column, row}
	t.samples[at] = append(t.samples[at], value)
}

// Median is NaN where there is no sample.
func (t *Table) Median(column string, row Measure) float64 {
	return Median(t.samples[cell{column, row}])
}

// Print writes the medians, with a title in the corner.
func (t *Table) Print(title string) {
	Header(append([]string{title}, t.columns...)...)
	for _, row := range t.rows {
		cells := []string{string(row)}
		for _, column := range t.columns {
			cells = append(cells, Figure(t.Median(column, row)))
		}
		Row(cells...)
	}
	fmt.Println()
}

// Median is NaN for no values.
func Median(values []float64) float64 {
	if len(values) == 0 {
		return math.NaN()
	}
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// Figure gives a value about three digits. NaN is an empty cell.
func Figure(v float64) string {
	switch {
	case math.IsNaN(v):
		return ""
	case v < 20:
		return fmt.Sprintf("%.2f", v)
	}
	return fmt.Sprintf("%.0f", v)
}

// Header begins a Markdown table.
func Header(cells ...string) {
	Row(cells...)
	Row(slices.Repeat([]string{"---"}, len(cells))...)
}

// Row prints a row of a Markdown table.
func Row(cells ...string) { fmt.Println("| " + strings.Join(cells, " | ") + " |") }
