package spindle

import (
	"math"
	"testing"
	"time"
)

const mib = 1 << 20

func TestModel(t *testing.T) {
	start := time.Unix(1000, 0)
	const oneMiB = 1000 * mib / bytesPerSecond // in milliseconds
	for _, c := range []struct {
		name         string
		requests     func(m *model, now time.Time) time.Time
		milliseconds float64
		seeks        int64
	}{
		{"a reader that pauses less than the read-ahead gets the full speed", func(m *model, now time.Time) time.Time {
			for i := range int64(100) {
				now = m.read(now, i*mib, mib).Add(2 * time.Millisecond)
			}
			return now
		}, 100*oneMiB + 2, 0},
		{"the read-ahead ends", func(m *model, now time.Time) time.Time {
			m.read(now, 0, mib)
			return m.read(now.Add(time.Second), mib, 10*mib)
		}, 1000 - 10 + 10*oneMiB, 0},
		{"a near seek, a far one and one backward", func(m *model, now time.Time) time.Time {
			for _, off := range []int64{10 * mib, 500 * mib, 499 * mib} {
				now = m.read(now, off, mib)
			}
			return now
		}, 5.2 + 12.2 + 5.2 + 3*oneMiB, 3},
		{"the cache takes writes until it is full", func(m *model, now time.Time) time.Time {
			for i := range int64(40) {
				now = m.write(now, i*mib, mib)
			}
			return now
		}, 8 * oneMiB, 0},
		{"a flush writes the cache in order", func(m *model, now time.Time) time.Time {
			for _, off := range []int64{501, 1, 500, 0} {
				now = m.write(now, off*mib, mib)
			}
			return m.flush(now)
		}, 12.2 + 4*oneMiB, 1},
		{"an idle drive empties its cache", func(m *model, now time.Time) time.Time {
			m.write(now, 500*mib, mib)
			return m.flush(now.Add(time.Second))
		}, 1000, 1},
		{"a read waits for the write in progress", func(m *model, now time.Time) time.Time {
			m.write(now, 500*mib, mib)
			return m.read(now.Add(time.Millisecond), 0, mib)
		}, 2 * (12.2 + oneMiB), 2},
	} {
		var m model
		got := 1000 * c.requests(&m, start).Sub(start).Seconds()
		if math.Abs(got-c.milliseconds) > 0.001 || m.counts.Seeks != c.seeks {
			t.Errorf("%s: %.3f ms and %d seeks, want %.3f and %d", c.name, got, m.counts.Seeks, c.milliseconds, c.seeks)
		}
	}
}
