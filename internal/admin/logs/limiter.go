package logs

import (
	"fmt"
	"maps"
	"strings"
	"sync"
	"time"
	"unicode"

	"github.com/sirupsen/logrus"
)

const (
	// Of lines that are alike, burst are written in each period.
	burst  = 20
	period = time.Hour
	// maxTopics bounds the memory. Lines on further topics count as alike.
	maxTopics = 1024
)

// limiter leaves out lines that repeat. It is a formatter, so hooks still see every entry and no alert is lost.
type limiter struct {
	format logrus.Formatter

	mu     sync.Mutex
	topics map[topic]*tally
}

// topic is what makes lines alike: the message but for its numbers, and the disk. Other fields may be a user's choice.
type topic struct{ message, disk string }

type tally struct {
	since            time.Time
	written, leftOut int
}

func newLimiter(format logrus.Formatter) *limiter {
	return &limiter{format: format, topics: map[topic]*tally{}}
}

func topicOf(entry *logrus.Entry) topic {
	words := strings.FieldsFunc(entry.Message, unicode.IsDigit)
	return topic{strings.Join(words, "#"), fmt.Sprint(entry.Data["disk"])}
}

func (l *limiter) Format(entry *logrus.Entry) ([]byte, error) {
	entry = clipped(entry)
	l.mu.Lock()
	defer l.mu.Unlock()
	t := l.tally(topicOf(entry), entry.Time)
	if entry.Time.Sub(t.since).Abs() >= period {
		if t.leftOut > 0 {
			entry.Data["left_out"] = t.leftOut
		}
		*t = tally{since: entry.Time}
	}
	if t.written == burst {
		t.leftOut++
		return nil, nil
	}
	t.written++
	if t.written == burst {
		entry.Data["note"] = "more lines like this are left out for up to an hour"
	}
	return l.format.Format(entry)
}

func (l *limiter) tally(about topic, now time.Time) *tally {
	if l.topics[about] == nil && len(l.topics) >= maxTopics {
		maps.DeleteFunc(l.topics, func(_ topic, t *tally) bool { return now.Sub(t.since) >= period })
		if len(l.topics) >= maxTopics {
			about = topic{}
		}
	}
	if l.topics[about] == nil {
		l.topics[about] = &tally{since: now}
	}
	return l.topics[about]
}
