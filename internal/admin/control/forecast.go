package control

import (
	"math"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/tiering"
)

const (
	// sketchShare is the most that a sketch takes, as a share of its video.
	sketchShare = 0.04
	// spareUntil is how full the disks are when spare parity starts to be given back.
	spareUntil = 0.96
	// bytesPerFile is about what a file takes of each disk, in the journal's log and checkpoints.
	bytesPerFile = 512
)

// Load is files that may be added to a pool.
type Load struct {
	// Dir is where they would go, and gives them its policy.
	Dir   meta.Ino
	Files int64
	// Bytes counts all their data, VideoBytes that of videos, and DeltaBytes the non-key frames in those.
	Bytes, VideoBytes, DeltaBytes int64
	// Freed is what their originals would give back, by the device number of the filesystem.
	Freed map[string]int64
}

// Forecast is a pool with a Load added.
type Forecast struct {
	Fits bool `json:"fits"`
	// ShortBytes is about how much of the load would find no room.
	ShortBytes int64 `json:"short_bytes,omitempty"`
	// ExactThrough is how many disks could die with every new file exact, and Parity with all but their non-key frames.
	ExactThrough int `json:"exact_through"`
	Parity       int `json:"parity"`
}

func (d Daemon) forecast(load Load) (Forecast, error) {
	p := d.Pool
	var target tiering.Target
	var storedDelta int64
	err := p.DB.View(func(tx *meta.Tx) error {
		dir, err := tx.Existing(load.Dir)
		if err == nil {
			target = p.Rules.Target(tx, dir)
			storedDelta = tx.Counters().Tiers[meta.Delta].Live
		}
		return err
	})
	if err != nil {
		return Forecast{}, err
	}
	if target.Exact {
		load.VideoBytes, load.DeltaBytes = 0, 0
	}
	full, delta := p.Rules.Protection(p.Rules.Class(target, meta.Cold)), p.Rules.Protection(p.Rules.Class(target, meta.Delta))
	gain := d.roomGained(load)
	room := func(level int) float64 { return float64(max(1, p.Store.FreeWith(delta.Raised(level), gain))) }
	// Each kind of data takes its share of what the disks would hold of that kind alone.
	fullBytes := float64(load.Bytes-load.DeltaBytes) + sketchShare*float64(load.VideoBytes)
	floor := delta.Tolerance()
	share := func(level int) float64 {
		return fullBytes/float64(max(1, p.Store.FreeWith(full, gain))) +
			float64(load.DeltaBytes+storedDelta)/room(level) - float64(storedDelta)/room(floor)
	}
	most := max(0, p.Store.Writable()-1)
	f := Forecast{Fits: share(floor) <= 1, Parity: min(most, full.Tolerance())}
	if !f.Fits {
		f.ShortBytes = int64(math.Ceil(float64(load.Bytes) * (1 - 1/share(floor))))
	}
	f.ExactThrough = f.Parity
	if load.DeltaBytes > 0 {
		f.ExactThrough = min(f.Parity, floor)
		for p.Rules.HasSpareParity() && f.ExactThrough < f.Parity && share(f.ExactThrough+1) <= spareUntil {
			f.ExactThrough++
		}
	}
	return f, nil
}

// roomGained returns what each disk would gain from the originals, the trash and spare parity, less the new metadata.
func (d Daemon) roomGained(load Load) map[disks.ID]int64 {
	byDevice := map[string][]disks.ID{}
	for _, m := range d.Pool.Members.Active() {
		if m.Disk.Writable() {
			device := m.Disk.Place().Device
			byDevice[device] = append(byDevice[device], m.ID)
		}
	}
	gain, spare := map[disks.ID]int64{}, d.Jobs.SpareRoom()
	for device, sharing := range byDevice {
		for _, id := range sharing {
			gain[id] = spare[id] + load.Freed[device]/int64(len(sharing)) - load.Files*bytesPerFile
		}
	}
	return gain
}
