//go:build linux

package codes

import (
	"fmt"
	"math"
	"strings"
)

const (
	plotWidth, plotHeight = 380.0, 200.0
	publishedColour       = "#222"
)

// colours follow families, and stay distinct to colour-blind readers.
var colours = []string{"#999999", "#0072b2", "#009e73", "#e69f00", "#cc79a7"}

type canvas struct{ strings.Builder }

func (c *canvas) text(x, y float64, anchor, text string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f" text-anchor="%s">%s</text>`+"\n", x, y, anchor, text)
}

func (c *canvas) rect(x, y, width, height float64, colour string) {
	fmt.Fprintf(c, `<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="%s"/>`+"\n", x, y, width, height, colour)
}

// plot starts a plot at x whose axis runs from low to high in five steps, and
// returns the height of a value in it. The caller closes the group.
func (c *canvas) plot(x float64, title string, low, high float64) func(float64) float64 {
	y := func(value float64) float64 { return plotHeight * (high - value) / (high - low) }
	fmt.Fprintf(c, `<g transform="translate(%.0f 45)">`+"\n", x)
	c.text(plotWidth/2, -18, "middle", `<tspan font-weight="bold">`+title+`</tspan>`)
	for value := low; value <= high; value += (high - low) / 5 {
		c.rect(0, y(value), plotWidth, 1, "#ddd")
		c.text(-6, y(value)+4, "end", fmt.Sprint(value))
	}
	return y
}

func chart(r results) string {
	c := new(canvas)
	c.WriteString(`<svg xmlns="http://www.w3.org/2000/svg" width="900" height="320" viewBox="0 0 900 320" font-family="sans-serif" font-size="12">` + "\n")
	c.WriteString("<title>Speed of the codes, and the time that segmenting saves</title>\n")
	c.rect(0, 0, 900, 320, "#fff")
	c.speeds(r)
	c.savings(r)
	for i, f := range families {
		c.rect(float64(190+85*i), 294, 12, 12, colours[i])
		c.text(float64(207+85*i), 304, "start", f.name)
	}
	c.rect(615, 299, 16, 3, publishedColour)
	c.text(636, 304, "start", "published")
	c.WriteString("</svg>\n")
	return c.String()
}

func (c *canvas) speeds(r results) {
	speed := func(f family, k int) float64 {
		return float64(k*shardSize) / r.seconds(operation{f.name, k, 0}, 1) / 1e9
	}
	top := 0.0
	for _, f := range families {
		_, _, most := overWidths(func(k int) float64 { return speed(f, k) })
		top = max(top, 25*math.Ceil(most/25))
	}
	y := c.plot(50, "Plain encoding, GB/s of data", 0, top)
	x := func(k int) float64 { return plotWidth * float64(k-minData) / (maxData - minData) }
	for i, f := range families {
		fmt.Fprintf(c, `<polyline fill="none" stroke="%s" stroke-width="2.5" points="`, colours[i])
		for k := minData; k <= maxData; k++ {
			fmt.Fprintf(c, "%.1f,%.1f ", x(k), y(speed(f, k)))
		}
		c.WriteString("\"/>\n")
	}
	for k := minData; k <= maxData; k++ {
		c.text(x(k), plotHeight+18, "middle", fmt.Sprint(k))
	}
	c.text(plotWidth/2, plotHeight+34, "middle", "data shards, k")
	c.WriteString("</g>\n")
}

func (c *canvas) savings(r results) {
	const bar, slot = 15.0, plotWidth / (maxLost + 1)
	y := c.plot(495, "Time saved by segmenting at h = 6, %", 0, 100)
	for lost, name := range operationNames {
		for i, f := range families {
			x := slot*float64(lost) + 10 + bar*float64(i)
			mean, _, _ := overWidths(func(k int) float64 { return r.saving(operation{f.name, k, lost}, 6) })
			c.rect(x, min(y(mean), y(0)), bar-2, math.Abs(y(mean)-y(0)), colours[i])
			if figures, ok := published[f.name]; ok {
				c.rect(x-1, y(figures[lost])-1.5, bar, 3, publishedColour)
			}
		}
		c.text(slot*(float64(lost)+0.5), plotHeight+18, "middle", name)
	}
	c.WriteString("</g>\n")
}
