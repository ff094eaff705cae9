// Package monitor watches a mounted pool for its owner: it raises events, and serves metrics and a status page.
// It changes nothing.
package monitor

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"unicode"
	"unicode/utf8"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/internal/admin/alert"
	"github.com/apprfs/apprfs/internal/admin/text"
)

const (
	// EventField marks a log entry as an event, and gives its kind.
	EventField = "event"
	maxEvents  = 20
)

// Events is a logrus hook that collects the entries with an EventField. Its zero value is ready for use.
type Events struct {
	mu      sync.Mutex
	recent  []alert.Event // oldest first
	totals  map[alert.Kind]int
	forward func(alert.Event)
}

// Levels is part of logrus.Hook.
func (*Events) Levels() []logrus.Level { return logrus.AllLevels }

// Fire is part of logrus.Hook. It runs on the paths of reads and writes, so it waits for nothing.
func (l *Events) Fire(entry *logrus.Entry) error {
	kind, ok := entry.Data[EventField]
	if !ok {
		return nil
	}
	e := alert.Event{Kind: alert.Kind(fmt.Sprint(kind)), Time: entry.Time, Message: sentence(entry), Count: 1}
	if disk, ok := entry.Data["disk"]; ok {
		e.Disk = fmt.Sprint(disk)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.totals == nil {
		l.totals = map[alert.Kind]int{}
	}
	l.totals[e.Kind]++
	if l.forward != nil {
		l.forward(e)
	}
	// A rotting disk must not push everything else off the list.
	if i := slices.IndexFunc(l.recent, func(o alert.Event) bool { return o.Kind == e.Kind && o.Disk == e.Disk }); i >= 0 {
		e.Count += l.recent[i].Count
		l.recent = slices.Delete(l.recent, i, i+1)
	}
	l.recent = append(l.recent[max(0, len(l.recent)+1-maxEvents):], e)
	return nil
}

// sentence puts an entry's message and fields on one line.
func sentence(entry *logrus.Entry) string {
	var details []string
	for _, name := range slices.Sorted(maps.Keys(entry.Data)) {
		if value := entry.Data[name]; name != EventField && value != nil {
			details = append(details, name+": "+text.Name(fmt.Sprint(value)))
		}
	}
	line := text.Line(entry.Message)
	if first, size := utf8.DecodeRuneInString(line); size > 0 {
		line = string(unicode.ToUpper(first)) + line[size:]
	}
	if len(details) > 0 {
		line += " (" + strings.Join(details, ", ") + ")"
	}
	return line
}

// Forward passes on the events so far, and all that follow. The function must not block or log.
func (l *Events) Forward(to func(alert.Event)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range l.recent {
		to(e)
	}
	l.forward = to
}

// latest returns the recent events, newest first.
func (l *Events) latest() []alert.Event {
	l.mu.Lock()
	defer l.mu.Unlock()
	all := slices.Clone(l.recent)
	slices.Reverse(all)
	return all
}

func (l *Events) total(kind alert.Kind) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.totals[kind]
}
