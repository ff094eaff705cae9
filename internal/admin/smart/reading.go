// Package smart follows the health of the drives under a pool's disks, as smartmontools' smartctl reports it.
//
// It asks a drive only when that is at work anyway, so it neither wakes one nor keeps one awake. It touches nothing of
// the pool but a file in the state directory, and says which members should get no new data.
package smart

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/apprfs/apprfs/internal/admin/text"
)

// Counter is a kind of bad sector.
type Counter string

// The counters.
const (
	// Reallocated sectors have been replaced by spares.
	Reallocated Counter = "reallocated"
	// Pending sectors cannot be read now, and wait to be written again.
	Pending Counter = "pending"
	// Uncorrectable counts the sectors, or reads, that the drive has had to give up on.
	Uncorrectable Counter = "uncorrectable"
)

// Counters lists them all.
var Counters = []Counter{Reallocated, Pending, Uncorrectable}

// Reading is one answer of a drive.
type Reading struct {
	Model  string `json:"model"`
	Serial string `json:"serial"`
	// Judged says that the drive has given a verdict. Failing are then its reasons to give up, and Cautions lesser ones.
	Judged   bool     `json:"judged"`
	Failing  []string `json:"failing,omitempty"`
	Cautions []string `json:"cautions,omitempty"`
	// Counts has those that the drive has reported.
	Counts map[Counter]int64 `json:"counts,omitempty"`
}

// errAsleep means that smartctl has left a drive alone.
var errAsleep = errors.New("the drive is asleep")

// output is what matters of `smartctl --json`. The names are those of smartmontools' ataprint.cpp, scsiprint.cpp and
// nvmeprint.cpp.
type output struct {
	Smartctl struct {
		Messages []struct{ String string }
	}
	ModelName     string `json:"model_name"`
	SCSIModelName string `json:"scsi_model_name"`
	SerialNumber  string `json:"serial_number"`
	SmartStatus   struct {
		Passed *bool
		SCSI   struct {
			Text string `json:"ie_string"`
		}
	} `json:"smart_status"`
	ATA struct {
		Table []attribute
	} `json:"ata_smart_attributes"`
	GrownDefects *count `json:"scsi_grown_defect_list"`
	SCSIPending  struct {
		Count *count
	} `json:"scsi_pending_defects"`
	SCSIErrors struct {
		Read, Write, Verify struct {
			Uncorrected *count `json:"total_uncorrected_errors"`
		}
	} `json:"scsi_error_counter_log"`
	NVMe struct {
		CriticalWarning uint8  `json:"critical_warning"`
		MediaErrors     *count `json:"media_errors"`
	} `json:"nvme_smart_health_information_log"`
}

// count is a float because NVMe's counters have 128 bits.
type count float64

// mostCount keeps sums of counts from overflowing.
const mostCount = 1 << 53

type attribute struct {
	ID         int
	Name       string
	WhenFailed string `json:"when_failed"`
	Flags      struct{ Prefailure bool }
	Raw        struct {
		Value  count
		String string
	}
}

// ataCounters gives each attribute's counter, if its name agrees: some SSDs count other things under these numbers.
var ataCounters = map[int]struct {
	counter Counter
	name    *regexp.Regexp
}{
	5:   {Reallocated, regexp.MustCompile(`Realloc|Retir|Bad_Bl`)},
	187: {Uncorrectable, regexp.MustCompile(`Unc|_UE`)},
	197: {Pending, regexp.MustCompile(`Pending`)},
	198: {Uncorrectable, regexp.MustCompile(`Unc|_UE`)},
}

// nvmeWarnings are the bits of the critical warning, from the lowest.
var nvmeWarnings = []string{
	"its spare blocks have run low", "its temperature is out of range", "its reliability is degraded", "it has become read-only",
	"its backup of volatile memory has failed", "its persistent memory is unreliable",
}

// nvmeTemperature is the one warning that passes by itself.
const nvmeTemperature = 1 << 1

// parse reads smartctl's output. Its exit status adds nothing, and is not 0 for a drive with as much as one old error.
func parse(b []byte) (Reading, error) {
	var out output
	if err := json.Unmarshal(b, &out); err != nil {
		return Reading{}, errors.New("smartctl has not answered in JSON, which needs smartmontools 7.0 or later")
	}
	r := Reading{Model: clean(cmp.Or(out.ModelName, out.SCSIModelName)), Serial: clean(out.SerialNumber), Counts: map[Counter]int64{}}
	out.addVerdict(&r)
	out.addCounts(&r)
	if r.Judged || len(r.Counts) > 0 {
		return r, nil
	}
	why := "the drive does not report its health"
	for _, m := range out.Smartctl.Messages {
		if strings.HasPrefix(m.String, "Device is in ") {
			return r, errAsleep
		}
		why = "smartctl says: " + clean(m.String)
	}
	return r, errors.New(why)
}

// clean makes what a drive says of itself fit for a line of text.
func clean(s string) string {
	const most = 200
	s = strings.TrimSpace(s)
	return text.Line(s[:min(len(s), most)])
}

func (out *output) addVerdict(r *Reading) {
	for _, a := range out.ATA.Table {
		if a.WhenFailed == "now" && a.Flags.Prefailure {
			r.Failing = append(r.Failing, "its attribute "+clean(a.Name)+" is past its threshold")
		}
	}
	for bit, warning := range nvmeWarnings {
		switch out.NVMe.CriticalWarning & (1 << bit) {
		case 0:
		case nvmeTemperature:
			r.Cautions = append(r.Cautions, warning)
		default:
			r.Failing = append(r.Failing, warning)
		}
	}
	passed := out.SmartStatus.Passed
	if passed != nil && !*passed && out.NVMe.CriticalWarning != nvmeTemperature {
		verdict := "it calls itself failing"
		if detail := clean(out.SmartStatus.SCSI.Text); detail != "" {
			verdict += fmt.Sprintf(" (%s)", detail)
		}
		r.Failing = append([]string{verdict}, r.Failing...)
	}
	r.Judged = passed != nil || len(r.Failing) > 0
}

func (out *output) addCounts(r *Reading) {
	add := func(counter Counter, n *count) {
		if n != nil {
			r.Counts[counter] = min(mostCount, r.Counts[counter]+int64(min(max(0, *n), mostCount)))
		}
	}
	for _, a := range out.ATA.Table {
		if known, ok := ataCounters[a.ID]; ok && known.name.MatchString(a.Name) {
			add(known.counter, new(a.count()))
		}
	}
	add(Reallocated, out.GrownDefects)
	add(Pending, out.SCSIPending.Count)
	add(Uncorrectable, out.SCSIErrors.Read.Uncorrected)
	add(Uncorrectable, out.SCSIErrors.Write.Uncorrected)
	add(Uncorrectable, out.SCSIErrors.Verify.Uncorrected)
	add(Uncorrectable, out.NVMe.MediaErrors)
}

// count prefers the number that the text starts with, as in "8 (2000 0)": the raw value may pack several.
func (a attribute) count() count {
	rest := strings.TrimLeft(a.Raw.String, "0123456789")
	if n, err := strconv.ParseUint(strings.TrimSuffix(a.Raw.String, rest), 10, 64); err == nil && !strings.HasPrefix(rest, "x") {
		return count(n)
	}
	return a.Raw.Value
}
