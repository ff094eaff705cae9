package smart

import (
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/apprfs/apprfs/internal/admin/text"
)

// The files in testdata are written after smartctl's source. They come from no real drive.
func sample(t testing.TB, name string, replacements ...string) []byte {
	b, err := os.ReadFile("testdata/" + name + ".json")
	if err != nil {
		t.Fatal(err)
	}
	return []byte(strings.NewReplacer(replacements...).Replace(string(b)))
}

func counts(reallocated, pending, uncorrectable int64) map[Counter]int64 {
	return map[Counter]int64{Reallocated: reallocated, Pending: pending, Uncorrectable: uncorrectable}
}

func TestParse(t *testing.T) {
	const calls = "it calls itself failing"
	nvme := func(errors int64, failing, cautions []string) Reading {
		return Reading{"EXAMPLE NV2", "N-9012", true, failing, cautions, map[Counter]int64{Uncorrectable: errors}}
	}
	for name, c := range map[string]struct {
		output []byte
		want   Reading
	}{
		"ATA": {sample(t, "ata"), Reading{"EXAMPLE HD80", "A-1234", true, nil, nil, counts(8, 16, 3)}},
		"ATA past a threshold": {
			sample(t, "ata", `"passed": true`, `"passed": false`, `"thresh": 10, "when_failed": ""`, `"thresh": 10, "when_failed": "now"`),
			Reading{"EXAMPLE HD80", "A-1234", true, []string{calls, "its attribute Reallocated_Sector_Ct is past its threshold"}, nil, counts(8, 16, 3)},
		},
		"an SSD that counts other things": {
			sample(t, "ata", "Offline_Uncorrectable", "Host_Reads_GiB", `"string": "16"`, `"string": "0x0010"`),
			Reading{"EXAMPLE HD80", "A-1234", true, nil, nil, counts(8, 16, 1)},
		},
		"SAS": {sample(t, "sas"), Reading{
			"EXAMPLE SAS4000", "S-5678", true, []string{calls + " (HARDWARE IMPENDING FAILURE GENERAL HARD DRIVE FAILURE)"}, nil, counts(120, 2, 4),
		}},
		"NVMe": {sample(t, "nvme"), nvme(7, []string{calls, "its reliability is degraded"}, nil)},
		"hot NVMe with a count past 64 bits": {
			sample(t, "nvme", `"critical_warning": 4`, `"critical_warning": 2`, `"media_errors": 7`, `"media_errors": 36893488147419103232`),
			nvme(mostCount, nil, []string{"its temperature is out of range"}),
		},
	} {
		if got, err := parse(c.output); err != nil || !reflect.DeepEqual(got, c.want) {
			t.Errorf("%s: %+v (%v), not %+v", name, got, err, c.want)
		}
	}
	for want, output := range map[string][]byte{
		"asleep":            sample(t, "asleep"),
		"Permission denied": sample(t, "asleep", "Device is in STANDBY mode, exit(2)", "Smartctl open device: /dev/sda failed: Permission denied"),
		"does not report":   []byte(`{"model_name": "USB stick", "smart_support": {"available": false}}`),
		"7.0 or later":      []byte("smartctl 6.6\n=======> UNRECOGNIZED OPTION: json\n"),
	} {
		if _, err := parse(output); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", want, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, name := range []string{"ata", "sas", "nvme", "asleep"} {
		f.Add(sample(f, name))
	}
	f.Add(sample(f, "ata", "A-1234", `\u001b[2J\n`, `"string": "1"`, `"string": "99999999999999999999999"`, `"value": 1,`, `"value": -1e300,`))
	f.Fuzz(func(t *testing.T, b []byte) {
		reading, _ := parse(b)
		var r record
		r.update(reading, time.Time{})
		if advice := r.health(time.Time{}).Advice("/mnt", "/disk"); advice != text.Line(advice) {
			t.Errorf("%q is not one line of text", advice)
		}
		for counter, n := range reading.Counts {
			if n < 0 || n > mostCount {
				t.Errorf("%s: %d", counter, n)
			}
		}
	})
}
