package pooltest

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/pool"
)

const (
	tinyDisk = 8 << 20
	// usageLife is how long a disk trusts its last measurement of its filesystem.
	usageLife = 110 * time.Millisecond
)

// seeds returns how many a test tries: the usual number, unless a longer run has been asked for.
func seeds(usual uint64) uint64 {
	if more, err := strconv.ParseUint(os.Getenv("APPRFS_TEST_SEEDS"), 10, 64); err == nil {
		return more
	}
	return usual
}

// fullRig keeps what a pool that is often full must hold.
type fullRig struct {
	*Rig
	// files is what programs see, and synced the names among them that a commit has made durable.
	files   files
	synced  map[string]bool
	deleted map[string]bool
	made    int
}

func newFullRig(t *testing.T) *fullRig {
	return newFullRigWith(t, pool.Settings{SpareParity: pool.Off})
}

func newFullRigWith(t *testing.T, settings pool.Settings) *fullRig {
	r := &fullRig{Rig: New(t, 6, tinyDisk), files: files{}, synced: map[string]bool{}, deleted: map[string]bool{}}
	r.Options.Settings = settings
	r.Open()
	for _, dir := range []string{"docs", "films"} {
		_, err := r.Make(dir, syscall.S_IFDIR|0o755)
		r.Must(err)
	}
	r.Must(r.Pool.Commits.Begin())
	return r
}

// fits reports whether a call succeeded, and ends the test if it failed for any reason but room.
func (r *fullRig) fits(err error) bool {
	r.T.Helper()
	if err != nil && !errors.Is(err, syscall.ENOSPC) {
		r.T.Fatal(err)
	}
	return err == nil
}

// add writes a new file, as far as it fits.
func (r *fullRig) add(dir string, data []byte) (name string, whole bool) {
	r.T.Helper()
	r.made++
	name = fmt.Sprint(dir, "/", r.made)
	whole = r.fits(r.TryWrite(name, data))
	if n, err := r.Find(name); err == nil {
		r.files[name] = data[:n.Size]
	}
	return name, whole
}

func (r *fullRig) addNoise(size int) (name string, whole bool) {
	return r.add("docs", Noise(uint64(r.made), size))
}

func (r *fullRig) delete(name string) {
	r.T.Helper()
	r.Remove(name)
	delete(r.files, name)
	delete(r.synced, name)
	r.deleted[name] = true
}

func (r *fullRig) names() []string { return slices.Sorted(maps.Keys(r.files)) }

// sync also checks that status and df own up to a commit that fails.
func (r *fullRig) sync() bool {
	r.T.Helper()
	saved := r.fits(r.Pool.Commits.Reclaim())
	if !saved {
		if s := r.status(); s.State == control.Healthy || s.FreeBytes != 0 || s.Unsaved == "" {
			r.T.Fatalf("changes cannot be saved, and status says, with %d bytes free: %s", s.FreeBytes, s.Summary)
		}
		return false
	}
	for name := range r.files {
		r.synced[name] = true
	}
	return true
}

func (r *fullRig) status() control.Status {
	r.T.Helper()
	s, err := control.StatusOf(r.Pool, r.Jobs)
	r.Must(err)
	return s
}

func (r *fullRig) settle() { r.T.Helper(); r.fits(r.Jobs.Settle(context.Background())) }

// remount may lose what was never synced, if the pool is full. No deleted file may come back.
func (r *fullRig) remount() {
	r.T.Helper()
	saved := r.fits(r.TryClose())
	r.Open()
	for name := range r.deleted {
		if _, err := r.Find(name); !errors.Is(err, pool.ErrNotFound) {
			r.T.Fatalf("%s is back after a remount (%v)", name, err)
		}
	}
	clear(r.deleted)
	for name, data := range r.files {
		if got, err := r.Read(name); saved || r.synced[name] {
			r.WantExact(name, data)
		} else if err != nil {
			delete(r.files, name)
			continue
		} else {
			r.files[name] = data[:len(got)]
			r.WantExact(name, r.files[name])
		}
		r.synced[name] = true
	}
}

func (r *fullRig) eachDisk(fn func(path string)) {
	r.Pool.DB.Drain()
	for _, path := range r.Options.Paths {
		fn(path)
	}
}

func (r *fullRig) neighbourFills() {
	r.eachDisk(func(path string) { r.Rack.FillBytes(path, 0) })
}

func (r *fullRig) neighbourLeaves() {
	r.eachDisk(r.Rack.Unfill)
	time.Sleep(usageLife)
}

func (r *fullRig) fillUp(size int) {
	for {
		if _, whole := r.addNoise(size); !whole {
			return
		}
	}
}

func (r *fullRig) mustAdd(size int) {
	r.T.Helper()
	if _, whole := r.addNoise(size); !whole || !r.sync() {
		r.T.Fatalf("%d bytes do not fit; status: %+v", size, r.status())
	}
}

func TestDeletesFreeRoomWhileWritesWaitInMemory(t *testing.T) {
	t.Parallel()
	r := newFullRig(t)
	for range 10 {
		r.mustAdd(2 << 20)
	}
	for _, old := range r.names()[:8] {
		r.neighbourLeaves()
		r.addNoise(200_000)
		r.neighbourFills()
		if r.sync() {
			t.Fatal("a commit succeeded on full disks")
		}
		r.delete(old)
		if !r.sync() {
			t.Fatalf("deleting %s made no room for what was waiting", old)
		}
	}
	r.remount()
}

func TestDeletesSurviveAnUnmountThatCannotSaveTheRest(t *testing.T) {
	t.Parallel()
	r := newFullRig(t)
	r.mustAdd(100)
	r.mustAdd(100)
	small, replaced := r.names()[0], r.names()[1]
	heir, _ := r.addNoise(300_000)
	r.neighbourFills()
	r.delete(small)
	docs := r.Ino("docs")
	r.Must(r.Pool.Rename(docs, path.Base(heir), docs, path.Base(replaced), pool.Replace))
	delete(r.files, heir)
	if r.sync() {
		t.Fatal("a commit succeeded on full disks")
	}
	// What replaced the file was never saved, so the file must still be there.
	r.remount()
}

func TestDeletesGoOnWhileANeighbourTakesAllThatTheyFree(t *testing.T) {
	Long(t)
	t.Parallel()
	for name, fill := range map[string]func(*fullRig){
		"bytes":  (*fullRig).neighbourFills,
		"inodes": func(r *fullRig) { r.eachDisk(r.Rack.FillInodes) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newFullRig(t)
			// Half of them free nothing, as they ride in the journal.
			for i := range 40 {
				r.mustAdd([]int{10, 400_000}[i/20])
			}
			for _, name := range r.names() {
				fill(r)
				r.delete(name)
				r.remount()
			}
			r.neighbourLeaves()
			r.mustAdd(8 << 20)
		})
	}
}

func TestScatteredDeletesMakeRoomOnDisksThatANeighbourHasFilled(t *testing.T) {
	t.Parallel()
	r := newFullRig(t)
	for range 400 {
		r.addNoise(40_000)
	}
	r.settle()
	r.neighbourFills()
	for i := 1; i <= 400; i += 2 {
		r.delete(fmt.Sprint("docs/", i))
	}
	r.sync()
	r.mustAdd(2 << 20)
	r.remount()
}

func TestDeletingManyEmptyFilesOnFullDisks(t *testing.T) {
	t.Parallel()
	r := newFullRig(t)
	for range 1500 {
		r.addNoise(0)
	}
	r.sync()
	r.neighbourFills()
	for _, name := range r.names() {
		r.delete(name)
	}
	r.remount()
}

func TestARaiseWithoutRoomHoldsUpNothingElse(t *testing.T) {
	Long(t)
	t.Parallel()
	r, video := newFullRig(t), smallVideo(t)
	for r.Pool.Available().Free > 2<<20 {
		r.add("films", video)
		r.settle()
	}
	r.Must(r.Pool.SetPolicy(r.Ino("films"), 0, "exact", 0))
	r.settle()
	if s := r.status(); s.State != control.Degraded || s.Files.WaitingForRoom == 0 {
		t.Fatalf("the policy has no room, and status says: %s", s.Summary)
	}
	r.mustAdd(100_000)
	r.Must(r.Pool.ClearPolicy(r.Ino("films"), 0))
	r.Settle()
	if s := r.status(); s.State != control.Healthy {
		t.Fatalf("the policy is gone, and status says: %s", s.Summary)
	}
	r.mustAdd(1 << 20)
	r.remount()
}

func TestRepairLeavesRoomForPrograms(t *testing.T) {
	t.Parallel()
	r := newFullRig(t)
	r.fillUp(1 << 20)
	r.sync()
	r.Rack.Pull("/d3")
	for _, name := range r.names()[:3] {
		r.delete(name)
		r.settle()
	}
	if s := r.status(); s.State != control.Degraded || s.Files.Degraded == 0 {
		t.Fatalf("repair cannot have had room for all, and status says: %s", s.Summary)
	}
	r.mustAdd(300_000)
	r.remount()
}

// fullModel mixes all that fills a pool with deletes and remounts.
type fullModel struct {
	*fullRig
	rng     *rand.Rand
	video   []byte
	putBack func()
}

func (m *fullModel) step() string {
	switch op := m.rng.IntN(20); op {
	case 0, 1, 2:
		m.addNoise(1 << m.rng.IntN(22))
	case 3:
		for range 30 {
			m.addNoise(m.rng.IntN(60_000))
		}
	case 4, 5:
		for range 1 + m.rng.IntN(20) {
			m.add("films", m.video)
		}
	case 6:
		m.fillUp(1 << (17 + m.rng.IntN(5)))
		return "fill up"
	case 7, 8:
		leave := m.rng.Int64N(2) * m.rng.Int64N(300_000)
		m.eachDisk(func(path string) {
			if op == 7 || m.rng.IntN(2) == 0 {
				m.Rack.FillBytes(path, leave)
			}
		})
		return "neighbour"
	case 9:
		m.eachDisk(m.Rack.FillInodes)
		return "no inodes"
	case 10, 11, 12:
		for _, name := range m.names() {
			if m.rng.IntN(5) == 0 {
				m.delete(name)
			}
		}
		return "delete"
	case 13:
		dir := m.Ino([]string{"docs", "films"}[m.rng.IntN(2)])
		text := []string{"exact", "parity=4", "hot", "parity=3"}[m.rng.IntN(4)]
		m.fits(m.Pool.SetPolicy(dir, 0, text, 0))
		return "policy " + text
	case 14:
		if m.putBack == nil {
			m.Pool.DB.Drain()
			m.putBack = m.Rack.Pull(m.Options.Paths[m.rng.IntN(6)])
			m.Pool.Members.Check()
		}
		return "disk loss"
	case 15, 16:
		m.settle()
		return "settle"
	case 17:
		m.remount()
		return "remount"
	default:
		m.sync()
		return "sync"
	}
	return "write"
}

// checkMargin pulls as many more disks, from a copy, as status says that every file stays exact through.
func (m *fullModel) checkMargin() {
	if !m.sync() {
		return
	}
	m.Pool.DB.Drain()
	s, r := m.status(), m.On(m.Rack.Kill())
	defer r.Abandon()
	if s.ExactThrough < 1 && m.putBack == nil {
		m.T.Fatalf("with all disks present: %s", s.Summary)
	}
	present := slices.DeleteFunc(s.Disks, func(d control.Disk) bool { return d.State == control.Missing })
	for _, i := range m.rng.Perm(len(present))[:s.ExactThrough] {
		r.Rack.Pull(present[i].Path)
	}
	r.Options.ReadOnly, r.Options.NoConceal = true, true
	r.Open()
	for name, data := range m.files {
		r.WantExact(name, data)
	}
}

// round ends by deleting everything, which must be saved whatever has taken the room, and by writing again.
func (m *fullModel) round() {
	var steps []string
	defer func() {
		if m.T.Failed() {
			m.T.Logf("after: %q", steps)
		}
	}()
	for range 25 {
		steps = append(steps, m.step())
	}
	m.checkMargin()
	steps = append(steps, "delete all")
	for _, name := range m.names() {
		m.delete(name)
	}
	m.sync()
	m.remount()
	if m.putBack != nil {
		m.putBack()
		m.putBack = nil
	}
	m.neighbourLeaves()
	m.Settle()
	for _, dir := range []string{"docs", "films"} {
		if err := m.Pool.ClearPolicy(m.Ino(dir), 0); !errors.Is(err, pool.ErrNoXattr) {
			m.Must(err)
		}
	}
	steps = append(steps, "write again")
	m.mustAdd(16 << 20)
	m.delete(m.names()[0])
}

func TestFullPoolModel(t *testing.T) {
	Long(t)
	t.Parallel()
	video := smallVideo(t)
	for seed := range seeds(6) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			settings := pool.Settings{SpareParity: []pool.Switch{pool.Off, pool.On}[seed%2]}
			if seed%4 >= 2 {
				settings.Trash, settings.TrashTime = pool.On, time.Hour
			}
			m := &fullModel{fullRig: newFullRigWith(t, settings), rng: rand.New(rand.NewPCG(seed, 13)), video: video}
			for range 3 {
				m.round()
			}
		})
	}
}

func TestFullStripesOnVerySmallDisksAreNotMerged(t *testing.T) {
	t.Parallel()
	r := &fullRig{Rig: New(t, 6, tinyDisk/2).Open(), files: files{}, synced: map[string]bool{}}
	r.mustAdd(4 << 20)
	r.Settle()
	before := r.Pool.DB.NewStripeID()
	r.Settle()
	if made := r.Pool.DB.NewStripeID() - before; made > 8 {
		t.Errorf("a second settle has used %d numbers of stripes", made)
	}
}
