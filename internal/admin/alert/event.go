// Package alert tells a pool's owner what has happened, through a program or a webhook. It touches nothing of the pool.
package alert

import (
	"time"

	"github.com/apprfs/apprfs/internal/admin/text"
)

// Kind says what has happened.
type Kind string

// The kinds.
const (
	DiskFailed        Kind = "disk-failed"
	DriveWarning      Kind = "drive-warning"
	DriveFailing      Kind = "drive-failing"
	Corruption        Kind = "corruption"
	DamagedFiles      Kind = "damaged-files"
	RepairFinished    Kind = "repair-finished"
	ScrubFinished     Kind = "scrub-finished"
	LowSpace          Kind = "low-space"
	ProtectionLowered Kind = "protection-lowered"
	Test              Kind = "test"
)

// Kinds are those that a pool reports by itself.
var Kinds = []Kind{DiskFailed, DriveWarning, DriveFailing, Corruption, DamagedFiles, RepairFinished, ScrubFinished, LowSpace, ProtectionLowered}

// Event is one thing that has happened.
type Event struct {
	Kind    Kind      `json:"event"`
	Time    time.Time `json:"time"`
	Message string    `json:"message"`
	Disk    string    `json:"disk,omitempty"`
	// Model and Serial are those of the disk's drive, if it has ever said.
	Model  string `json:"model,omitempty"`
	Serial string `json:"serial,omitempty"`
	// Count is how many like events this one stands for; it is the latest of them.
	Count int `json:"count"`
}

// Origin says which pool the events are about.
type Origin struct {
	Host       string `json:"host"`
	MountPoint string `json:"mountpoint"`
	Pool       string `json:"pool"`
}

// Alert is what is sent.
type Alert struct {
	Event
	Origin
	// Text has it all in one line. Chat services look for that name.
	Text string `json:"text"`
	// These are set for a path that is not UTF-8.
	DiskBytes       []byte `json:"disk_bytes,omitempty"`
	MountPointBytes []byte `json:"mountpoint_bytes,omitempty"`
}

func (o Origin) alert(e Event) Alert {
	return Alert{
		Event: e, Origin: o,
		Text:      "apprfs on " + text.Name(o.Host) + ", " + text.Name(o.MountPoint) + ": " + text.Line(e.Message),
		DiskBytes: text.Exact(e.Disk), MountPointBytes: text.Exact(o.MountPoint),
	}
}
