package disks

import (
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	usageLife   = 100 * time.Millisecond
	sampleEvery = time.Second
	// paceLife lets a disk that was avoided for being slow be tried again.
	paceLife = 30 * time.Second
	// paceMin is the smallest transfer that says more about throughput than about seeking.
	paceMin = 256 << 10
	// paceFloor is a time per MiB below which differences are noise from the scheduler.
	paceFloor = 4 * time.Millisecond
	// remoteFloor puts even the nearest store behind an idle local disk.
	remoteFloor = 2 * paceFloor
)

// gauge holds a disk's recent measurements. Disk.mu guards it.
type gauge struct {
	usage       Usage
	usageAt     time.Time
	measuring   chan struct{} // closed when the measurement under way ends
	measuringAt time.Time

	countsInodes bool
	freeInodes   int64

	pace   time.Duration // moving average of the time per MiB
	paceAt time.Time
	took   time.Duration // moving average of the time of a transfer

	busy    float64
	ticks   time.Duration
	ticksAt time.Time
	hasStat bool
}

func (d *Disk) spaceChanged() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.gauge.usageAt = time.Time{}
}

// Usage returns the space of the disk's filesystem: the last known figures if it is slow to answer.
func (d *Disk) Usage() Usage {
	g := &d.gauge
	d.mu.Lock()
	defer d.mu.Unlock()
	if time.Since(g.usageAt) < usageLife || !d.Readable() {
		return g.usage
	}
	if g.measuring == nil {
		g.measuring = make(chan struct{})
		g.measuringAt = time.Now()
		go d.measure()
	} else if len(d.started) > 0 && time.Since(d.started[0]) > Patience {
		return g.usage
	}
	done, left := g.measuring, Patience-time.Since(g.measuringAt)
	d.mu.Unlock()
	select {
	case <-done:
	case <-time.After(left):
	}
	d.mu.Lock()
	return g.usage
}

// measure skips the queue: it does no I/O, so it need not wait behind any.
func (d *Disk) measure() {
	usage, err := d.backend.Usage()
	var inodes int64
	counter, counts := d.backend.(inodeCounter)
	if counts && err == nil {
		inodes, err = counter.FreeInodes()
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if err == nil {
		d.gauge.usage, d.gauge.countsInodes, d.gauge.freeInodes = usage, counts, inodes
	}
	close(d.gauge.measuring)
	d.gauge.measuring = nil
	d.gauge.usageAt = time.Now()
}

func (d *Disk) noteTransfer(bytes int, took time.Duration) {
	if bytes < paceMin {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	g := &d.gauge
	// Time spent behind our own calls is not the disk's slowness.
	pace := took << 20 / time.Duration(bytes*(len(d.queue)+min(1, len(d.syncs))+1))
	if time.Since(g.paceAt) < paceLife {
		pace = (3*g.pace + pace) / 4
	}
	g.pace = pace
	g.paceAt = time.Now()
	g.took = (3*g.took + took) / 4
}

// pace returns the recent time per MiB, or zero if there is no recent figure. A remote disk always has one.
func (d *Disk) pace() (pace time.Duration) {
	if d.Remote() {
		pace = max(d.Latency(), remoteFloor)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if time.Since(d.gauge.paceAt) >= paceLife {
		return pace
	}
	return max(pace, d.gauge.pace, paceFloor)
}

// Patience is how long a call may take before the disk counts as slow: the constant, and more for a remote disk.
func (d *Disk) Patience() time.Duration {
	if !d.Remote() {
		return Patience
	}
	latency := d.Latency()
	d.mu.Lock()
	defer d.mu.Unlock()
	return Patience + 4*max(latency, d.gauge.took)
}

// Delay estimates how long a MiB would take now, behind the calls under way and other programs' load.
func (d *Disk) Delay() time.Duration {
	pace := max(d.pace(), paceFloor)
	if busy, known := d.busy(); known {
		pace = max(pace, time.Duration(float64(paceFloor)/(1.05-busy)))
	}
	return pace * time.Duration(1+len(d.queue)+min(1, len(d.syncs)))
}

// Loads estimates the share of its time that each disk is busy, from 0 to 1.
func Loads(all []*Disk) []float64 {
	fastest := time.Duration(math.MaxInt64)
	for _, d := range all {
		if pace := d.pace(); pace > 0 {
			fastest = min(fastest, pace)
		}
	}
	// A local disk that has been idle has no figure, but is still nearer than a remote one.
	nearest := fastest
	if slices.ContainsFunc(all, func(d *Disk) bool { return !d.Remote() && d.pace() == 0 }) {
		nearest = paceFloor
	}
	loads := make([]float64, len(all))
	for i, d := range all {
		if busy, known := d.busy(); known {
			loads[i] = busy
		} else if pace := d.pace(); d.Remote() {
			loads[i] = max(0, 1-float64(nearest)/float64(pace))
		} else if pace > 0 {
			// A disk that others keep busy for a share u of the time is 1/(1-u) times slower for us.
			loads[i] = max(0, 1-float64(fastest)/float64(pace))
		}
	}
	return loads
}

// busy returns the share of recent time that the kernel saw the device working, if it knows the device.
func (d *Disk) busy() (float64, bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	g := &d.gauge
	if elapsed := time.Since(g.ticksAt); elapsed >= sampleEvery && !d.Remote() {
		stat, _ := os.ReadFile("/sys/dev/block/" + d.Place().Device + "/stat") // absent for tmpfs and btrfs
		ticks, ok := parseBusyTime(string(stat))
		g.busy = 0
		if ok && g.hasStat {
			g.busy = min(1, max(0, float64(ticks-g.ticks)/float64(elapsed)))
		}
		g.ticks = ticks
		g.ticksAt = time.Now()
		g.hasStat = ok
	}
	return g.busy, g.hasStat
}

// parseBusyTime takes io_ticks, the tenth field, from a block device's stat file.
func parseBusyTime(stat string) (time.Duration, bool) {
	fields := strings.Fields(stat)
	if len(fields) < 10 {
		return 0, false
	}
	ms, err := strconv.ParseUint(fields[9], 10, 40)
	return time.Duration(ms) * time.Millisecond, err == nil
}
