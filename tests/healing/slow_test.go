package healing

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
	"github.com/apprfs/apprfs/journal"
)

// eachSlowSector runs a test, on a simulated clock, for each way in which a drive may be slow to fail a read.
// The sector lies in the second block of a shard.
func eachSlowSector(t *testing.T, count int, fn func(*testing.T, *ward, fakedisk.Sector)) {
	for _, delay := range []time.Duration{7 * time.Second, time.Minute} {
		for _, blocking := range []bool{false, true} {
			t.Run(fmt.Sprint(delay, " blocking=", blocking), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					w := newWard(t, count).fill(3 << 20)
					w.Pool.DB.Drain()
					fn(t, w, fakedisk.Sector{From: 80 << 10, To: 84 << 10, Delay: delay, Blocking: blocking})
					time.Sleep(10 * delay) // for the reads that were abandoned
				})
			})
		}
	}
}

func (w *ward) spoil(s meta.Stripe, shard int, sector fakedisk.Sector) (disk string) {
	disk, name := w.shard(s, shard)
	w.Rack.Spoil(disk, name, sector)
	return disk
}

// wantMended checks that no bad sector is left on the disk, and that finding them took few reads.
func (w *ward) wantMended(disk string, mostReads int) {
	w.T.Helper()
	if files, reads := w.Rack.Spoilt(disk); files > 0 || reads == 0 || reads > mostReads {
		w.T.Fatalf("%d files of %s have a bad sector, and %d reads met one\n%+v", files, disk, reads, w.status())
	}
}

func TestScrubMendsASlowSectorAndGoesOn(t *testing.T) {
	for _, extent := range []string{"sector", "file"} {
		t.Run(extent, func(t *testing.T) {
			eachSlowSector(t, 4, func(t *testing.T, w *ward, sector fakedisk.Sector) {
				if extent == "file" {
					sector.From, sector.To = 0, math.MaxInt64
				}
				all := w.stripes()
				disk := w.spoil(all[0], 0, sector)
				last := all[len(all)-1]
				w.flip(last, slices.Index(last.Disks, all[0].Disks[0]), 0)
				report, err := w.Jobs.Scrub(context.Background())
				if w.Must(err); report.Damaged != 2 || report.Mended != 2 || report.Stripes != int64(len(all)) {
					t.Errorf("%+v", report)
				}
				if !sector.Blocking && w.events("disk-failed", "") > 0 {
					t.Error("a disk that answered other reads was given up")
				}
				w.wantMended(disk, 1)
				w.wantWhole()
			})
		})
	}
}

func TestReadGoesAroundASlowSectorWhichIsThenMended(t *testing.T) {
	for _, reader := range []string{"in order", "scattered"} {
		t.Run(reader, func(t *testing.T) {
			eachSlowSector(t, 4, func(t *testing.T, w *ward, sector fakedisk.Sector) {
				s := w.stripes()[0]
				want, got := make([]byte, 100), make([]byte, 100)
				w.Must(w.Pool.Store.ReadAt(s.Record, want, stripe.Payload))
				w.Pool.Store.Trim()
				disk := w.spoil(s, 0, sector)
				began := time.Now()
				if reader == "in order" {
					w.wantAllExact()
				} else if w.Must(w.Pool.Store.ReadScattered(s.Record, got, stripe.Payload)); !bytes.Equal(got, want) {
					t.Error("the bytes differ")
				}
				if took := time.Since(began); took > 5*time.Second {
					t.Errorf("the read took %v", took)
				}
				time.Sleep(3 * sector.Delay)
				if state := w.status().State; state == control.Healthy {
					t.Error("the pool is called healthy before the shard is mended")
				}
				w.Settle()
				w.wantMended(disk, 2)
				w.wantWhole()
			})
		})
	}
}

func TestRepairMeetsASlowSectorInAShardThatItNeeds(t *testing.T) {
	eachSlowSector(t, 6, func(t *testing.T, w *ward, sector fakedisk.Sector) {
		s := w.stripes()[0]
		disk := w.spoil(s, 0, sector)
		// One parity shard is left, and it lacks the block next to the slow one.
		w.flip(s, 3, 0)
		for _, dead := range []int{4, 5} {
			path, _ := w.shard(s, dead)
			w.Rack.Insert(path, wardDisk)
		}
		w.Settle()
		time.Sleep(5 * sector.Delay)
		w.Settle()
		w.wantMended(disk, 3)
		w.wantWhole()
	})
}

func TestSlowSectorBeyondParityCostsOneBlock(t *testing.T) {
	eachSlowSector(t, 6, func(t *testing.T, w *ward, sector fakedisk.Sector) {
		s := w.stripes()[0]
		w.spoil(s, 0, sector)
		for _, dead := range []int{3, 4, 5} {
			path, name := w.shard(s, dead)
			w.Rack.Delete(path, name)
		}
		_, err := w.Jobs.Scrub(context.Background())
		w.Must(err)
		health := w.Pool.Store.Health(w.stripes()[0].Record)
		if health.Lost(0, stripe.Payload) || !health.Lost(stripe.Payload, 1) || health.Lost(2*stripe.Payload, s.Length-2*stripe.Payload) {
			t.Errorf("flaws: %+v", w.Pool.Store.Flaws(s.Record))
		}
		if got := w.status(); got.State != control.Damaged || slices.ContainsFunc(got.Disks, func(d control.Disk) bool { return d.State != control.DiskOK }) {
			t.Errorf("%+v", got)
		}
	})
}

func TestSlowSectorInTheJournalIsMended(t *testing.T) {
	for _, when := range []string{"mounted", "unmounted"} {
		t.Run(when, func(t *testing.T) {
			eachSlowSector(t, 4, func(_ *testing.T, w *ward, sector fakedisk.Sector) {
				if when == "unmounted" {
					w.Close()
				}
				names := slices.DeleteFunc(slices.Sorted(maps.Keys(w.Rack.Files("/d1"))), func(name string) bool {
					return !strings.HasPrefix(name, journal.Dir) || strings.Contains(name, "ballast")
				})
				sector.From, sector.To = 0, 512
				w.Rack.Spoil("/d1", names[len(names)-1], sector)
				if when == "unmounted" {
					w.Open()
					w.wantAllExact()
					for range 3 {
						time.Sleep(sector.Delay)
						w.Settle()
					}
				}
				_, err := w.Jobs.Scrub(context.Background())
				w.Must(err)
				w.wantMended("/d1", 4)
				w.wantWhole()
			})
		})
	}
}
