package disks

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"github.com/zeebo/xxh3"
)

func FuzzLabel(f *testing.F) {
	f.Add(`{"format":1,"pool":"0123456789abcdef0123456789abcdef","disk":4294967295}`)
	f.Add(`{"format":2,"features":["x"],"pool":"../..","disk":-1}`)
	f.Fuzz(func(t *testing.T, line string) {
		// With and without its checksum, which a fuzzer would never find.
		for _, b := range [][]byte{[]byte(line), fmt.Appendf(nil, "%s\n%016x\n", line, xxh3.HashString(line))} {
			l, err := parseLabel(b)
			if err != nil {
				continue
			}
			l.Features = nil // an empty list is none
			encoded, err := l.encode()
			again, unparsed := parseLabel(encoded)
			// The pool's id becomes the name of a directory.
			if err != nil || unparsed != nil || !reflect.DeepEqual(l, again) || l.Format < 1 || l.Format > Format || filepath.Base(string(l.Pool)) != string(l.Pool) {
				t.Fatalf("%q gives %+v, and then %+v (%v, %v)", b, l, again, err, unparsed)
			}
		}
	})
}

func TestNewerLabelMayHaveOtherFields(t *testing.T) {
	for _, line := range []string{`{"format":3,"pool":7,"disk":"wide"}`, `{"format":1,"features":["x"],"disk":4294967296}`} {
		if _, err := parseLabel(fmt.Appendf(nil, "%s\n%016x\n", line, xxh3.HashString(line))); !errors.Is(err, ErrNewerFormat) {
			t.Errorf("%s: %v", line, err)
		}
	}
}

const statLine = "  255999   12 9030 811 40 5 720 63    0   4321  874 0 0 0 0 2 0\n"

func TestBusyTime(t *testing.T) {
	if got, ok := parseBusyTime(statLine); !ok || got != 4321*time.Millisecond {
		t.Errorf("got %v, %v", got, ok)
	}
	for _, bad := range []string{"", "1 2 3 4", "0 0 0 0 0 0 0 0 0 -1", "0 0 0 0 0 0 0 0 0 99999999999999999999"} {
		if _, ok := parseBusyTime(bad); ok {
			t.Errorf("%q was accepted", bad)
		}
	}
}

// placed is a disk of which only the device is known.
type placed struct {
	Backend
	device string
}

func (p placed) Place() Place { return Place{Device: p.device} }

func TestKernelStatisticsAreUsedWhereTheDeviceIsKnown(t *testing.T) {
	devices, err := os.ReadDir("/sys/dev/block")
	if err != nil || len(devices) == 0 {
		t.Fatalf("this test needs a block device: %v", err)
	}
	d := newDisk("/d", placed{device: devices[0].Name()}, DefaultDeadline)
	if _, known := d.busy(); !known {
		t.Fatalf("the statistics of %s were not read", devices[0].Name())
	}
	// As if the device had worked for 90 of the last 100 hours.
	d.gauge.ticks, d.gauge.ticksAt = d.gauge.ticks-90*time.Hour, time.Now().Add(-100*time.Hour)
	if busy, _ := d.busy(); busy < 0.89 || busy > 0.91 {
		t.Errorf("busy for %v of the time", busy)
	}
	if _, known := newDisk("/d", placed{device: "0:99999"}, DefaultDeadline).busy(); known {
		t.Error("a filesystem with no device has statistics")
	}
}

func FuzzBusyTime(f *testing.F) {
	f.Add(statLine)
	f.Add("0 0 0 0 0 0 0 0 0 1099511627775")
	f.Fuzz(func(t *testing.T, stat string) {
		if got, ok := parseBusyTime(stat); ok && (got < 0 || got%time.Millisecond != 0) {
			t.Fatalf("%q gives %v", stat, got)
		}
	})
}
