package disks

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/disks/internal/bucket"
)

const (
	leaseName = "apprfs.lease"
	leaseSize = 512
	// claimPoll is how often a claimant looks for the holder's answer.
	claimPoll = 200 * time.Millisecond
)

// ErrDeposed means that another process has taken a remote disk's lease. Nothing more may be written to the pool.
var ErrDeposed = errors.New("another writer has taken over the pool")

// HeldError is the ErrLocked of a remote disk.
type HeldError struct{ Host string }

func (e HeldError) Error() string { return fmt.Sprintf("in use by apprfs on %q", e.Host) }
func (e HeldError) Unwrap() error { return ErrLocked }

// leaseRecord is the object that says who writes to a remote disk. Every change to it is a conditional put.
//
// It holds no time of day, and is not renewed. Whoever wants it sets Claimed; the holder, which reads it four times
// a term, answers by clearing that; a claim that stands for a whole term wins.
type leaseRecord struct {
	Holder string `json:"holder"`
	Host   string `json:"host"`
	// Kernel is equal for processes that can see each other's beacons.
	Kernel   string `json:"kernel"`
	Seconds  int64  `json:"seconds"`
	Claimed  bool   `json:"claimed,omitempty"`
	Released bool   `json:"released,omitempty"`
	// Used is the bytes on the disk, and Counted says that it is exact.
	Used    int64 `json:"used"`
	Counted bool  `json:"counted,omitempty"`
	// Quota is what the store held when it last refused to take more.
	Quota int64 `json:"quota,omitempty"`
	// Nonce gives each put an ETag of its own.
	Nonce string `json:"nonce"`
}

func parseLease(b []byte) (r leaseRecord) {
	if json.Unmarshal(b, &r) != nil || r.Seconds < 1 || r.Seconds > int64(bucket.MaxWait/time.Second) || r.Used < 0 {
		return leaseRecord{Seconds: int64(bucket.DefaultLease / time.Second)} // someone may hold it
	}
	return r
}

type leaseState uint8

const (
	unheld leaseState = iota
	held
	ended
)

type lease struct {
	client *bucket.Client
	tally  *tally
	stop   chan struct{} // closed by release

	mu        sync.Mutex
	token     string
	state     leaseState
	beacon    io.Closer
	confirmed time.Duration // since boot
	latency   time.Duration // moving average of a read

	ignored bool // the store does not honour conditional puts
	onLoss  func(error)
}

func newLease(client *bucket.Client, t *tally) *lease {
	return &lease{client: client, tally: t, token: rand.Text(), stop: make(chan struct{}), onLoss: func(error) {}}
}

// sinceBoot counts the time that the machine was suspended, which Go's own clock does not.
func sinceBoot() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // every kernel with FUSE has it
	return time.Duration(now.Nano())
}

var kernelID = sync.OnceValue(func() string {
	boot, unread := os.ReadFile("/proc/sys/kernel/random/boot_id")
	network, err := os.Readlink("/proc/self/ns/net")
	if unread != nil || err != nil {
		return ""
	}
	return strings.TrimSpace(string(boot)) + " " + network
})

// lightBeacon binds an abstract socket, which the kernel frees when the holder dies, however it does.
func lightBeacon(token string) (io.Closer, error) {
	return net.ListenPacket("unixgram", "@apprfs-lease-"+token)
}

// orphaned reports whether the holder ran on this machine, and has died.
func (r leaseRecord) orphaned() bool {
	if r.Kernel == "" || r.Kernel != kernelID() {
		return false
	}
	beacon, err := lightBeacon(r.Holder)
	return err == nil && beacon.Close() == nil
}

func (l *lease) read(probe bool) (leaseRecord, bucket.Version, error) {
	began := time.Now()
	b, version, err := l.client.Get(leaseName, probe)
	if err == nil {
		l.mu.Lock()
		// One slow answer must not make a store look far away.
		if took := time.Since(began); l.latency == 0 {
			l.latency = took
		} else {
			l.latency = (3*l.latency + min(took, 2*l.latency)) / 4
		}
		l.mu.Unlock()
	}
	return parseLease(b), version, err
}

func (l *lease) mine() leaseRecord {
	r := leaseRecord{Seconds: int64((l.client.Lease + time.Second - 1) / time.Second)}
	r.Host, _ = os.Hostname() // it is only shown
	r.Used, _ = l.tally.total()
	r.Quota = l.tally.knownQuota()
	l.mu.Lock()
	defer l.mu.Unlock()
	r.Holder = l.token
	if l.beacon != nil {
		r.Kernel = kernelID()
	}
	return r
}

func (l *lease) write(r leaseRecord, over bucket.Version) error {
	r.Nonce = rand.Text()
	b, err := json.Marshal(r)
	if err != nil {
		return err
	}
	// With one length for all, a store that is at its quota can still replace it.
	b = fmt.Appendf(nil, "%-*s", leaseSize, b)
	if err = l.putLease(bucket.Terms{Over: over}, b); errors.Is(err, bucket.ErrUnsupported) {
		l.mu.Lock()
		l.ignored = true
		l.mu.Unlock()
		return l.putLease(bucket.Terms{}, b)
	} else if errors.Is(err, bucket.ErrChanged) {
		// The callers try again for as long as it changes.
		if _, now, unread := l.client.Get(leaseName, false); unread == nil && now == over {
			return fmt.Errorf("%s refuses a conditional put whose condition holds; a proxy may be changing its ETags", l.client.Host)
		}
	}
	return err
}

// acquire takes the lease, and reports whether it came with an exact count of the disk's bytes.
func (l *lease) acquire(was *lease) (counted bool, err error) {
	l.mu.Lock()
	state := l.state
	if state == unheld && was != nil {
		l.token = was.token
	}
	if state == unheld && l.beacon == nil {
		if beacon, err := lightBeacon(l.token); err == nil { // without one, a successor waits out the term
			l.beacon = beacon
		}
	}
	l.mu.Unlock()
	if state != unheld {
		return true, l.confirm(false)
	}
	if counted, err = l.contend(was != nil); err == nil {
		err = l.testConditions()
	}
	if err != nil {
		return false, err
	}
	l.mu.Lock()
	if l.state == unheld {
		l.state = held
	}
	l.mu.Unlock()
	go l.watch()
	return counted, l.confirm(false)
}

func (l *lease) contend(resuming bool) (counted bool, err error) {
	var claim bucket.Version // as first seen
	var claimedAt time.Duration
	for wrote, asked := false, false; ; {
		began := sinceBoot()
		r, version, err := l.read(false)
		switch me := l.mine(); {
		case err != nil:
		case r.Holder == me.Holder && wrote && !r.Released:
			return counted, nil
		case resuming && r.Holder != me.Holder && r.Holder != "":
			return false, fmt.Errorf("%w, on %q", ErrDeposed, r.Host)
		case version == bucket.Absent || r.Released || r.Holder == me.Holder || r.orphaned() ||
			version == claim && began-claimedAt >= time.Duration(r.Seconds)*time.Second:
			l.tally.assume(r.Used)
			wrote = true
			counted = r.Released && r.Counted
			err = l.write(l.mine(), version)
		case asked && !r.Claimed || claim != "" && version != claim:
			return false, HeldError{r.Host}
		case !r.Claimed:
			r.Claimed = true
			err = l.write(r, version)
			asked = err == nil
		default:
			if claim == "" {
				claim = version
				claimedAt = sinceBoot()
			}
			select {
			case <-time.After(claimPoll):
			case <-l.stop:
				return false, os.ErrClosed
			}
		}
		// A put whose reply was lost fails its own condition when it is sent again, so look at what is there.
		if err != nil && !errors.Is(err, bucket.ErrChanged) {
			return false, err
		}
	}
}

// testConditions tries puts that the store must refuse.
func (l *lease) testConditions() error {
	for _, over := range []bucket.Version{bucket.Absent, "00000000000000000000000000000000"} {
		err := l.write(l.mine(), over)
		if err == nil {
			l.mu.Lock()
			defer l.mu.Unlock()
			l.ignored = true
			return nil
		} else if !errors.Is(err, bucket.ErrChanged) {
			return err
		}
	}
	return nil
}

func (l *lease) watch() {
	for {
		select {
		case <-time.After(l.client.Lease / 4):
		case <-l.stop:
			return
		}
		// Any other failure is for the next check to report.
		if err := l.confirm(false); errors.Is(err, ErrDeposed) || l.client.Err() != nil {
			return
		}
	}
}

// confirm makes sure that the lease, if it was taken, was ours at some moment during the call, and answers a claim.
func (l *lease) confirm(probe bool) error {
	for {
		l.mu.Lock()
		state := l.state
		l.mu.Unlock()
		switch state {
		case unheld:
			return nil
		case ended:
			return ErrDeposed
		}
		began := sinceBoot()
		r, version, err := l.read(probe)
		switch me := l.mine(); {
		case err != nil:
			return err
		case r.Holder == "":
			l.client.Abandon(fmt.Errorf("the lease of %s has been deleted or overwritten", l.client.Address))
			return l.client.Err()
		case r.Holder != me.Holder || r.Released:
			return l.lose(fmt.Errorf("%w, on %q", ErrDeposed, r.Host))
		case r.Claimed || max(me.Used-r.Used, r.Used-me.Used) > max(l.tally.capacity/64, 1<<30):
			err = l.write(me, version)
		}
		if err == nil {
			l.mu.Lock()
			defer l.mu.Unlock()
			l.confirmed = max(l.confirmed, began)
		}
		if !errors.Is(err, bucket.ErrChanged) {
			return err
		}
	}
}

func (l *lease) lose(why error) error {
	l.mu.Lock()
	first, notify := l.state == held, l.onLoss
	l.state = ended
	l.mu.Unlock()
	if first {
		notify(why)
	}
	return why
}

// ensure comes before each change. A claim made since the last confirmation has half a term to run at least.
func (l *lease) ensure() error {
	l.mu.Lock()
	fresh := l.state == held && sinceBoot()-l.confirmed < l.client.Lease/2
	l.mu.Unlock()
	if fresh {
		return nil
	}
	return l.confirm(false)
}

func (l *lease) isHeld() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.state == held
}

// check fails if the store does not answer. A disk whose lease is lost can still be read.
func (l *lease) check() error {
	l.mu.Lock()
	state := l.state
	l.mu.Unlock()
	if state != held {
		_, _, err := l.read(true)
		return err
	} else if err := l.confirm(true); !errors.Is(err, ErrDeposed) {
		return err
	}
	return nil
}

// release gives the lease up for good, so that the next writer need not wait. With erase, no object is left.
func (l *lease) release(erase bool) error {
	l.mu.Lock()
	state, beacon := l.state, l.beacon
	select {
	case <-l.stop:
	default:
		close(l.stop)
	}
	l.state, l.beacon = ended, nil
	l.mu.Unlock()
	if beacon != nil {
		defer beacon.Close() //nolint:errcheck // nothing was written
	}
	for state == held {
		r, version, err := l.read(true)
		me := l.mine()
		if err != nil || r.Holder != me.Holder || r.Released {
			return err
		} else if erase {
			return l.client.Delete(leaseName)
		}
		me.Released = true
		me.Used, me.Counted = l.tally.total()
		if err := l.write(me, version); !errors.Is(err, bucket.ErrChanged) {
			return err
		}
	}
	return nil
}
