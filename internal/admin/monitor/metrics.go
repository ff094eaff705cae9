package monitor

import (
	"errors"
	"net/http"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/apprfs/apprfs/internal/admin/alert"
	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/admin/smart"
	"github.com/apprfs/apprfs/internal/admin/text"
)

var errNoStatus = errors.New("the pool's status cannot be read; see the daemon's log")

func (w *Watcher) metrics() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{w}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{DisableCompression: true})
}

type collector struct{ *Watcher }

// Describe names nothing, which tells the registry that the metrics depend on the pool.
func (collector) Describe(chan<- *prometheus.Desc) {}

// family returns a function that adds one sample.
func family(out chan<- prometheus.Metric, kind prometheus.ValueType, name, help string, labels ...string) func(int64, ...string) {
	desc := prometheus.NewDesc("apprfs_"+name, help, labels, nil)
	return func(value int64, labels ...string) {
		for i, label := range labels {
			labels[i] = text.Name(label)
		}
		out <- prometheus.MustNewConstMetric(desc, kind, float64(value), labels...)
	}
}

func oneIf(b bool) int64 {
	if b {
		return 1
	}
	return 0
}

func (c collector) Collect(out chan<- prometheus.Metric) {
	s := c.current()
	if s == nil {
		out <- prometheus.NewInvalidMetric(prometheus.NewInvalidDesc(errNoStatus), errNoStatus)
		return
	}
	gauge := func(name, help string, labels ...string) func(int64, ...string) {
		return family(out, prometheus.GaugeValue, name, help, labels...)
	}
	for _, state := range []control.PoolState{control.Healthy, control.Degraded, control.Damaged} {
		gauge("pool_state", "1 for the state that the pool is in.", "state")(oneIf(s.State == state), string(state))
	}
	gauge("read_only", "1 if the pool takes no writes.")(oneIf(s.ReadOnly != ""))
	gauge("size_bytes", "Room for data, after parity.")(s.TotalBytes)
	gauge("free_bytes", "Room for new data, after parity.")(s.FreeBytes)
	gauge("saved_bytes", "Disk space saved against full parity for every video frame.")(s.SavedBytes)
	gauge("spare_bytes", "The part of the free room that holds spare parity or the trash.")(s.SpareBytes)
	gauge("trash_files", "Deleted files that are still kept.")(s.Trash.Files)
	gauge("trash_bytes", "Their data.")(s.Trash.Bytes)
	gauge("exact_through_disks", "How many more disks may die with every file exact; -1 if some file is not.")(int64(s.ExactThrough))
	gauge("headroom_bytes", "How much more can be stored before spare parity falls by a level.")(s.HeadroomBytes)
	gauge("last_scrub_timestamp_seconds", "When the last scrub ended, or the pool was made.")(s.LastScrub.Unix())
	files := gauge("files", "Files that are not as they should be.", "state")
	files(s.Files.Degraded, "degraded")
	files(s.Files.Approximate, "approximate")
	files(s.Files.Lost, "lost")
	for _, t := range s.Tiers {
		gauge("tier_data_bytes", "Data in a tier.", "tier")(t.Bytes, t.Name)
		gauge("tier_stored_bytes", "Disk space that a tier takes, with parity.", "tier")(t.StoredBytes, t.Name)
		gauge("tier_may_fail_disks", "How many more disks a tier survives; -1 if it has lost bytes.", "tier")(int64(t.MayFail), t.Name)
	}
	// A disk and its replacement may have one path for a while; the later is the replacement.
	disks := map[string]control.Disk{}
	for _, d := range s.Disks {
		disks[d.Path] = d
	}
	for _, d := range disks {
		for _, state := range []control.DiskState{control.DiskOK, control.Missing, control.Failing, control.Rebuilding, control.Draining} {
			gauge("disk_state", "1 for the state that a disk is in.", "disk", "state")(oneIf(d.State == state), d.Path, string(state))
		}
		gauge("disk_size_bytes", "Size of a disk's filesystem.", "disk")(d.TotalBytes, d.Path)
		gauge("disk_free_bytes", "Free space on a disk's filesystem.", "disk")(d.FreeBytes, d.Path)
		drive := []string{d.Path, d.Smart.Model, d.Smart.Serial}
		for _, state := range smart.States {
			gauge("drive_state", "1 for the health that a disk's drive reports.", "disk", "model", "serial", "state")(
				oneIf(d.Smart.State == state), append(slices.Clone(drive), string(state))...)
		}
		for kind, n := range d.Smart.Sectors {
			gauge("drive_bad_sectors", "Bad sectors that a disk's drive reports.", "disk", "model", "serial", "kind")(
				n, append(slices.Clone(drive), string(kind))...)
		}
		family(out, prometheus.CounterValue, "disk_errors_total", "Bad reads since a disk was opened.", "disk")(int64(d.Errors), d.Path)
	}
	left := map[string]int64{}
	for _, work := range s.Work {
		left[work.Task] += work.Total - work.Done
	}
	for task, bytes := range left {
		gauge("work_remaining_bytes", "What is left of a background task.", "task")(bytes, task)
	}
	for _, kind := range alert.Kinds {
		family(out, prometheus.CounterValue, "events_total", "Events since the mount.", "event")(int64(c.opts.Events.total(kind)), string(kind))
	}
}
