package monitor

import (
	"bytes"
	"embed"
	"fmt"
	"html/template"
	"math"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/apprfs/apprfs/internal/admin/alert"
	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/admin/text"
	"github.com/apprfs/apprfs/internal/pool/fileinfo"
)

//go:embed page.html page.css page.js
var assets embed.FS

// pageTemplate is parsed on first use, since every command links this package.
var pageTemplate = sync.OnceValue(func() *template.Template {
	return template.Must(template.New("page.html").Funcs(template.FuncMap{
		"bytes": bytesText, "name": text.Name, "line": text.Line, "word": text.Word, "ago": humanize.Time, "percent": percent, "clock": clock,
		"minus":   func(a, b int64) int64 { return a - b },
		"seconds": func(n int64) time.Duration { return time.Duration(n) * time.Second },
	}).ParseFS(assets, "page.html"))
})

// view is what the page shows.
type view struct {
	*control.Status
	Events []alert.Event
	Damage []damagedFile
}

func (w *Watcher) page(out http.ResponseWriter, _ *http.Request) {
	s := w.current()
	if s == nil {
		http.Error(out, errNoStatus.Error(), http.StatusServiceUnavailable)
		return
	}
	var html bytes.Buffer
	if err := pageTemplate().Execute(&html, view{s, w.opts.Events.latest(), w.damage.named(w.opts.Daemon.Pool)}); err != nil {
		http.Error(out, err.Error(), http.StatusInternalServerError)
		return
	}
	out.Header().Set("Content-Type", "text/html; charset=utf-8")
	_, _ = html.WriteTo(out) // the browser has gone
}

// Verdict answers "is my data safe?".
func (v view) Verdict() string {
	switch {
	case v.State == control.Damaged:
		return "Some files are damaged"
	case v.State == control.Degraded:
		return "Your data is less protected than it should be"
	case v.Parity == 0:
		return "Your data is intact, but has no parity"
	case v.DriveWears():
		return "Your data is safe, but a drive should be replaced"
	}
	return "Your data is safe"
}

// DriveWears reports whether any drive should be replaced.
func (v view) DriveWears() bool {
	return slices.ContainsFunc(v.Disks, func(d control.Disk) bool { return d.Smart.Replace })
}

// Stored is the disk space of all tiers, and FullParity what it would be if video frames had the parity of the rest.
func (v view) Stored() (total int64) {
	for _, t := range v.Tiers {
		total += t.StoredBytes
	}
	return total
}

// UsedAtNextFall is how full the pool will be when it gives up a level of spare parity.
func (v view) UsedAtNextFall() int64 { return v.TotalBytes - v.FreeBytes + v.HeadroomBytes }

func (v view) FullParity() int64 { return v.Stored() + v.SavedBytes }

// Largest is the scale of the tiers' bars.
func (v view) Largest() (most int64) {
	for _, t := range v.Tiers {
		most = max(most, t.StoredBytes, t.Bytes)
	}
	return most
}

// Unlisted counts the damaged files that the page has no row for.
func (v view) Unlisted() int64 { return max(0, v.Files.Approximate+v.Files.Lost-int64(len(v.Damage))) }

// Holds says what is in a tier.
func (view) Holds(tier string) string {
	return map[string]string{
		"key": "key frames, sound, tables", "delta": "other video frames", "cold": "other files, new data", "hot": "often-used files",
	}[tier]
}

// stretch is a part of a timeline, in percent.
type stretch struct{ X, Width string }

// Stretches are the approximate parts of a video. The shortest is still wide enough to see.
func (f damagedFile) Stretches() (all []stretch) {
	const least = 0.4
	var joined []fileinfo.TimeRange
	for _, r := range f.Ranges {
		from, to := 100*r.From/f.Seconds, 100*r.To/f.Seconds
		if last := len(joined) - 1; last >= 0 && from <= joined[last].To {
			joined[last].To = max(joined[last].To, to)
		} else {
			joined = append(joined, fileinfo.TimeRange{From: min(from, 100-least), To: max(to, from+least)})
		}
	}
	for _, r := range joined {
		all = append(all, stretch{fmt.Sprintf("%.2f%%", r.From), fmt.Sprintf("%.2f%%", r.To-r.From)})
	}
	return all
}

// Caption says in words what the timeline shows.
func (f damagedFile) Caption() string {
	const spelled = 4
	var whole []fileinfo.TimeRange // in whole seconds, so the key frames between lost GOPs do not count
	for _, r := range f.Ranges {
		if last := len(whole) - 1; last >= 0 && math.Floor(r.From) <= whole[last].To {
			whole[last].To = math.Ceil(r.To)
		} else {
			whole = append(whole, fileinfo.TimeRange{From: r.From, To: math.Ceil(r.To)})
		}
	}
	var times []string
	for _, r := range whole[:min(len(whole), spelled)] {
		times = append(times, clock(r.From)+"–"+clock(min(r.To, f.Seconds)))
	}
	if more := len(whole) - spelled; more > 0 {
		times = append(times, fmt.Sprintf("and %d more", more))
	}
	return fmt.Sprintf("%d%% of frames are exact. Approximate at %s.", int(100*f.ExactShare), strings.Join(times, ", "))
}

func percent(part, whole int64) string {
	return fmt.Sprintf("%.1f%%", min(100, 100*float64(max(0, part))/float64(max(1, whole))))
}

func clock(seconds float64) string {
	n := int(max(0, seconds))
	if n >= 3600 {
		return fmt.Sprintf("%d:%02d:%02d", n/3600, n/60%60, n%60)
	}
	return fmt.Sprintf("%d:%02d", n/60, n%60)
}
