package smart

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/dustin/go-humanize"
)

// newsTime is how long a count that has grown is worth a warning in every status.
const newsTime = 30 * 24 * time.Hour

// State is a drive's health.
type State string

// The states, from best to worst.
const (
	OK      State = "ok"
	Unknown State = "unknown"
	Warning State = "warning"
	Failing State = "failing"
)

// States lists them all, from best to worst.
var States = []State{OK, Unknown, Warning, Failing}

// Health is what is known of the drive under a disk. Of several drives it describes the worst.
type Health struct {
	State   State    `json:"state"`
	Model   string   `json:"model"`
	Serial  string   `json:"serial"`
	Reasons []string `json:"reasons"`
	// Device is the drive's present name, and Checked when it last answered.
	Device  string            `json:"device,omitempty"`
	Checked time.Time         `json:"checked,omitzero"`
	Sectors map[Counter]int64 `json:"sectors,omitempty"`
	// Replace says that the owner should act: the drive is failing, or is getting worse.
	Replace bool `json:"replace,omitempty"`
}

// Drive names the drive as its sticker does, or is "" if it has never answered.
func (h Health) Drive() string {
	if h.Serial == "" {
		return h.Model
	}
	return strings.TrimPrefix(h.Model+", serial "+h.Serial, ", ")
}

// Advice says what is wrong with a disk's drive and how to replace it, given their names as a shell would take them.
func (h Health) Advice(mountPoint, disk string) string {
	verdict := "is getting worse"
	if h.State == Failing {
		verdict = "is failing"
	}
	return fmt.Sprintf("the drive of %s (%s) %s: %s. Mount a new drive at NEW, and run: apprfs disk replace %s %s NEW",
		disk, cmp.Or(h.Drive(), h.Device), verdict, strings.Join(h.Reasons, "; "), mountPoint, disk)
}

// record is all that one drive has said.
type record struct {
	Reading
	Checked time.Time `json:"checked"`
	// Grown says when each count last grew, and from what.
	Grown map[Counter]growth `json:"grown,omitempty"`
}

type growth struct {
	At   time.Time `json:"at"`
	From int64     `json:"from"`
}

// update adds a reading, and reports whether the owner must hear of it. What the reading lacks stays as it was.
func (r *record) update(next Reading, now time.Time) (news bool) {
	r.Model, r.Serial, r.Checked = next.Model, next.Serial, now
	if next.Judged {
		news = len(next.Failing) > 0 && len(r.Failing) == 0 || len(next.Cautions) > len(r.Cautions)
		r.Judged, r.Failing, r.Cautions = true, next.Failing, next.Cautions
	}
	if r.Counts == nil {
		r.Counts = map[Counter]int64{}
	}
	if r.Grown == nil {
		r.Grown = map[Counter]growth{}
	}
	for counter, n := range next.Counts {
		// What a drive has at first sight may be years old, but a pending sector is unreadable today.
		if was, seen := r.Counts[counter]; n > was && (seen || counter == Pending) {
			r.Grown[counter] = growth{now, was}
			news = true
		}
		r.Counts[counter] = n
	}
	return news
}

func (r *record) health(now time.Time) Health {
	h := Health{
		State: OK, Model: r.Model, Serial: r.Serial, Reasons: slices.Concat([]string{}, r.Failing, r.Cautions),
		Checked: r.Checked, Sectors: maps.Clone(r.Counts), Replace: len(r.Failing) > 0 || r.Counts[Pending] > 0,
	}
	for _, counter := range Counters {
		n := r.Counts[counter]
		if n == 0 {
			continue
		}
		reason := fmt.Sprintf("%s sectors: %s", counter, humanize.Comma(n))
		if g, grown := r.Grown[counter]; grown && n > g.From && now.Sub(g.At) < newsTime {
			reason += ", up from " + humanize.Comma(g.From)
			h.Replace = true
		}
		h.Reasons = append(h.Reasons, reason)
	}
	if len(r.Failing) > 0 {
		h.State = Failing
	} else if len(h.Reasons) > 0 {
		h.State = Warning
	} else {
		h.Reasons = []string{}
	}
	return h
}

// driveID is a drive's model and serial, which unlike its device's name outlast a boot.
type driveID string

// history is kept in the state directory, so that a restart repeats no warning, and a dead drive still has a name.
type history struct {
	Drives map[driveID]*record `json:"drives"`
	// Disks has the drives that each member was last seen on.
	Disks map[disks.ID][]driveID `json:"disks"`
}

// loadHistory starts afresh if the file is absent or damaged.
func loadHistory(path string) history {
	var h history
	if b, err := os.ReadFile(path); err != nil || json.Unmarshal(b, &h) != nil || h.Drives == nil || h.Disks == nil {
		return history{Drives: map[driveID]*record{}, Disks: map[disks.ID][]driveID{}}
	}
	maps.DeleteFunc(h.Drives, func(_ driveID, r *record) bool { return r == nil })
	return h
}

func saveHistory(path string, encoded []byte) error {
	if err := os.WriteFile(path+".new", encoded, 0o600); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}
