package plan

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/dustin/go-humanize"

	"github.com/apprfs/apprfs/coder"
)

// maxExtraRows is how far past the parity the table of odds goes.
const maxExtraRows = 4

// WriteText writes the report for a person to read.
func (r *Report) WriteText(w io.Writer) error {
	var b strings.Builder
	r.writeSummary(&b)
	r.writeCosts(&b)
	r.writeLevels(&b)
	r.writeOdds(&b)
	_, err := io.WriteString(w, b.String())
	return err
}

func (r *Report) writeSummary(b *strings.Builder) {
	if s := r.Scan; s != nil {
		fmt.Fprintf(b, "Videos: %d, %s, %.1f%% key data. Other files: %d, %s, stored like key data.\n",
			s.Videos, humanize.Bytes(uint64(s.VideoBytes)), 100*s.VideoKeyShare, s.Others, humanize.Bytes(uint64(s.OtherBytes)))
		if s.Unreadable > 0 {
			fmt.Fprintf(b, "Left out as unreadable: %d, such as %s\n", s.Unreadable, s.FirstError)
		}
		b.WriteString("\n")
	}
	fmt.Fprintf(b, "Disks:          %d\n", r.Disks)
	fmt.Fprintf(b, "Key share:      %.1f%%, which suits %d groups\n", 100*r.KeyShare, r.IdealGroups)
	if r.Reason != "" {
		fmt.Fprintf(b, "Recommended:    %s\nBecause:        %s\n", r.Flags, r.Reason)
	} else {
		fmt.Fprintf(b, "Flags:          %s\n", r.Flags)
	}
	for _, p := range r.Alternatives {
		fmt.Fprintf(b, "Also fits:      %s\n", p.Flags)
	}
	fmt.Fprintf(b, "Key stripes:    %v\nDelta stripes:  %v\n", r.Key, r.Delta)
	if r.Layout != coder.Spread && r.LayoutFill < 0.995 {
		fmt.Fprintf(b, "\nAt this key share the groups hold %.0f%% of the usable space. Other stripes are spread:\n"+
			"they keep their full parity, but not the odds past it.\n", 100*r.LayoutFill)
	}
}

// String returns, for example, "rs(3+1) on disks 1-4 or 5-8".
func (s Stripes) String() string {
	if len(s.Places) == 0 {
		return s.Code + " on any disks"
	}
	var places []string
	for _, place := range s.Places {
		places = append(places, ranges(place))
	}
	if n := len(places); n > 6 {
		places = []string{places[0], places[1], "...", places[n-1]}
	}
	return s.Code + " on disks " + strings.Join(places, " or ")
}

func ranges(disks []int) string {
	var runs []string
	for start, end := 0, 0; start < len(disks); start = end {
		for end < len(disks) && disks[end]-disks[start] == end-start {
			end++
		}
		run := fmt.Sprint(disks[start])
		if end-start > 1 {
			run += fmt.Sprint("-", disks[end-1])
		}
		runs = append(runs, run)
	}
	return strings.Join(runs, "+")
}

// rows returns everything that the tables compare, the planned pool first.
func (r *Report) rows() []Baseline {
	var rows []Baseline
	for _, p := range append([]Pool{r.Pool}, r.Alternatives...) {
		rows = append(rows, Baseline{"apprfs " + p.Layout.String(), p.Figures})
	}
	return append(rows, r.Baselines...)
}

func (r *Report) writeCosts(b *strings.Builder) {
	var lines [][]string
	for _, row := range r.rows() {
		usable := fmt.Sprintf("%.1f disks", row.UsableDisks)
		if r.DiskBytes > 0 {
			usable = humanize.SIWithDigits(row.UsableBytes, 1, "B")
		}
		lines = append(lines, []string{
			row.Name, fmt.Sprintf("%.3f", row.Overhead), usable, fmt.Sprintf("%.2f", row.WriteCost),
			reliability(row.Loss.Key), reliability(row.Loss.Delta),
		})
	}
	b.WriteString("\n")
	writeTable(b, []string{"", "overhead", "usable", "write cost", "key reliability", "delta reliability"}, lines)
	fmt.Fprintf(b, "\nReliability is the chance of losing nothing if each disk lasts with chance %v and none is replaced.\n", r.DiskReliability)
}

func (r *Report) writeOdds(b *strings.Builder) {
	b.WriteString("\nChance that all data survives (key / delta):\n\n")
	head := []string{"failed disks"}
	for _, row := range r.rows() {
		head = append(head, row.Name)
	}
	var lines [][]string
	for n := 1; n <= min(r.Disks, r.Parity+maxExtraRows); n++ {
		line, hope := []string{fmt.Sprint(n)}, false
		for i, row := range r.rows() {
			odds := row.Survival[n]
			hope = hope || odds.Key > 0 || odds.Delta > 0
			text := percent(odds.Key)
			if i <= len(r.Alternatives) {
				text += " / " + percent(odds.Delta)
			}
			line = append(line, text)
		}
		lines = append(lines, line)
		if !hope {
			break
		}
	}
	writeTable(b, head, lines)
	b.WriteString("\nKey data is all but the P and B frames of videos. A video that loses delta data still plays.\n")
}

func writeTable(b *strings.Builder, head []string, lines [][]string) {
	table := tabwriter.NewWriter(b, 0, 0, 2, ' ', 0)
	for _, line := range append([][]string{head}, lines...) {
		fmt.Fprintln(table, strings.Join(line, "\t"))
	}
	_ = table.Flush() // a strings.Builder never fails
}

// percent never rounds a risk into a certainty.
func percent(p float64) string {
	switch {
	case p == 0 || p == 1:
		return fmt.Sprintf("%.0f%%", 100*p)
	case p > 0.9999:
		return ">99.99%"
	case p < 0.0001:
		return "<0.01%"
	}
	return fmt.Sprintf("%.2f%%", 100*p)
}

// reliability shows 1 - loss as a percentage, with as many nines as it has and two more digits.
func reliability(loss float64) string {
	if loss == 0 {
		return "100%"
	}
	if loss < 1e-12 {
		return fmt.Sprintf("1 - %.1e", loss)
	}
	digits := 2
	for limit := 1e-3; loss < limit; limit /= 10 {
		digits++
	}
	return fmt.Sprintf("%.*f%%", digits, 100*(1-loss))
}
