package pooltest

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
)

// guarantee is what each file survives: so many dead disks, and any number if its home lives.
type guarantee struct {
	parity map[string]int
	homes  map[string]string
}

func (s *shelf) guarantee() guarantee {
	g := guarantee{parity: map[string]int{}, homes: s.homes()}
	for name := range s.files {
		g.parity[name] = parity
		for _, tier := range s.Info(name).Tiers {
			g.parity[name] = min(g.parity[name], tier.Parity)
		}
	}
	return g
}

// cutThrough runs background work, and cuts the power at every so many of its calls. Each cut is looked at with some
// disks dead, and must be no weaker than both ends of the work.
func (s *shelf) cutThrough(every int, work func()) (cuts int) {
	s.T.Helper()
	before := s.guarantee()
	moments := record(s.Rack, func() promise { return promise{} }, work)
	after := s.guarantee()
	for i := s.rng.IntN(every); i < len(moments); i += every {
		cuts++
		r := s.On(moments[i].rack.Cut(s.rng))
		var dead []string
		for _, d := range s.rng.Perm(len(r.Options.Paths))[:1+s.rng.IntN(parity)] {
			dead = append(dead, r.Options.Paths[d])
			r.Rack.Pull(r.Options.Paths[d])
		}
		r.Options.ReadOnly, r.Options.NoConceal, r.Options.Log = true, true, Quiet()
		r.Open()
		for name, data := range s.files {
			state, err := r.Pool.Files.State(r.Ino(name))
			r.Must(err)
			home := before.homes[name]
			due := len(dead) <= min(before.parity[name], after.parity[name]) || home != "" && home == after.homes[name] && !slices.Contains(dead, home)
			if state == content.Lost || due && state.Damaged() {
				s.T.Fatalf("cut %d before %+v, without %v: %s is %s, between parities %d and %d",
					i, moments[i].call, dead, name, state, before.parity[name], after.parity[name])
			} else if !state.Damaged() {
				r.WantExact(name, data)
			}
		}
		r.Abandon()
		if cuts%8 == 0 {
			s.recoverFrom(moments[i].rack.Cut(s.rng))
		}
	}
	return cuts
}

// recoverFrom checks that a pool whose work was cut short finishes it, and leaves nothing behind.
func (s *shelf) recoverFrom(rack *fakedisk.Rack) {
	s.T.Helper()
	after := &shelf{library: &library{fullRig: &fullRig{Rig: s.On(rack), files: s.files}}, rng: s.rng}
	defer after.Abandon()
	for _, path := range s.Options.Paths {
		rack.Unfill(path)
		rack.Resize(path, 2*s.raw/int64(len(s.Options.Paths))) // it has brought back files whose room was used again
	}
	after.Options.Log = Quiet()
	after.Open().Settle()
	after.wantSound(1)
}

func TestPowerCutAtEveryStepOfGatheringAndRegrouping(t *testing.T) {
	Long(t)
	t.Parallel()
	for name, spare := range map[string]pool.Switch{"at the floor": pool.Off, "with spare parity": pool.On} {
		t.Run(name, func(t *testing.T) {
			const size = 16 << 20
			s := newShelf(t, spare, pool.On, equalDisks(6, size)...)
			add := func(films int) {
				for range films {
					s.put(400_000 + s.rng.IntN(100_000))
				}
				s.Must(s.Jobs.Retier.Settle(context.Background()))
				s.sync()
			}
			add(12)
			cuts := s.cutThrough(every, s.Settle)
			s.wantAllAtHome()
			s.delete(s.names()[0])
			s.delete(s.names()[5])
			s.sync()
			cuts += s.cutThrough(every, s.Settle)
			// From here on the pool is nearly full.
			s.eachDisk(func(path string) { s.Rack.FillBytes(path, size/6) })
			time.Sleep(usageLife)
			for s.Pool.Available().Free > 4<<20 {
				s.mustAdd(1 << 20)
				s.Must(s.Jobs.Spare.Settle(context.Background()))
			}
			add(4)
			cuts += s.cutThrough(every, s.Settle)
			s.wantLevel(1)
			s.neighbourLeaves()
			for _, name := range s.names() {
				if strings.HasPrefix(name, "docs/") {
					s.delete(name)
				}
			}
			s.sync()
			cuts += s.cutThrough(every, s.Settle)
			s.wantAllAtHome()
			// Spreading needs room to work in. With less, spare parity would be given back for a while, as it should be.
			s.eachDisk(func(path string) { s.Rack.FillBytes(path, size/2) })
			time.Sleep(usageLife)
			s.Must(s.Pool.SetPolicy(s.Ino("films"), 0, "striped", 0))
			s.sync()
			cuts += s.cutThrough(every, s.Settle)
			t.Logf("%d cuts", cuts)
			if homes := s.homes(); len(homes) > 0 {
				t.Errorf("still at home: %v", homes)
			}
		})
	}
}

// every is how many calls lie between two cuts. A longer run tries them all.
var every = map[bool]int{true: 23, false: 1}[os.Getenv("APPRFS_TEST_SEEDS") == ""]

func TestAMissingSyncOfASetIsNoticed(t *testing.T) {
	t.Parallel()
	s := newShelf(t, pool.Off, pool.On, equalDisks(6, 8<<20)...)
	for range 12 {
		s.put(500_000)
	}
	s.Close()
	s.Rack.SkipSync = func(name string) bool { return strings.HasPrefix(name, stripe.Dir) }
	s.Open().Settle()
	r := s.On(s.Rack.Cut(s.rng))
	defer r.Abandon()
	r.Options.NoConceal = true
	r.Open()
	if !slices.ContainsFunc(s.names(), func(name string) bool { _, err := r.Read(name); return err != nil }) {
		t.Error("every film survived although no home shard was synced")
	}
}

// homeModel mixes all that happens to gathered films, on disks that are often full.
type homeModel struct {
	*shelf
	// away holds the disks that are out, with the way to put each back.
	away map[string]func()
}

func (m *homeModel) anyName() (name string, exists bool) {
	if len(m.files) == 0 {
		return "", false
	}
	return m.names()[m.rng.IntN(len(m.files))], true
}

// change does to one file what a program might. With disks away it only deletes, since the rest may need lost bytes.
func (m *homeModel) change() string {
	name, exists := m.anyName()
	op := m.rng.IntN(7)
	if !exists || op > 1 && (len(m.away) > 0 || len(m.files[name]) == 0 || m.Pool.Available().Free < 2<<20) {
		return "nothing"
	}
	m.made++
	other, size := fmt.Sprintf("%s/%d.mkv", path.Dir(name), m.made), len(m.files[name])
	switch op {
	case 0, 1:
		m.delete(name)
		return "delete"
	case 2:
		m.writeAt(name, Noise(uint64(m.made), 1+m.rng.IntN(2000)), m.rng.IntN(size+1))
		return "write"
	case 3:
		m.files[name] = m.files[name][:m.rng.IntN(size)]
		_, err := m.Pool.SetAttr(m.Ino(name), pool.Change{Size: new(int64(len(m.files[name])))})
		m.Must(err)
		return "truncate"
	case 4, 5:
		m.clone(name, other)
		return "clone"
	}
	m.Must(m.Pool.Rename(m.Ino(path.Dir(name)), path.Base(name), m.Ino(path.Dir(other)), path.Base(other), pool.Replace))
	m.files[other] = m.files[name]
	delete(m.files, name)
	return "rename"
}

// settleWith has something happen in the middle of the work: while it writes one of its first shards.
func (m *homeModel) settleWith(event func()) {
	var countdown atomic.Int64
	countdown.Store(1 + m.rng.Int64N(30))
	reached, resume, done := make(chan struct{}), make(chan struct{}), make(chan error)
	m.Rack.SetHook(func(call fakedisk.Call) error {
		if call.Op == fakedisk.Create && strings.HasPrefix(call.Name, stripe.Dir) && countdown.Add(-1) == 0 {
			close(reached)
			<-resume
		}
		return nil
	})
	defer m.Rack.SetHook(nil)
	go func() { done <- m.Jobs.Settle(context.Background()) }()
	select {
	case <-reached:
		func() {
			defer close(resume)
			event()
		}()
		if err := <-done; len(m.away) == 0 {
			m.fits(err)
		}
	case err := <-done:
		m.fits(err)
	}
}

func (m *homeModel) pull() {
	path := m.Options.Paths[m.rng.IntN(6)]
	if len(m.away) < 2 && m.away[path] == nil {
		m.away[path] = m.Rack.Pull(path)
	}
}

func (m *homeModel) putBack() {
	for path, back := range m.away {
		back()
		delete(m.away, path)
	}
	m.remount()
	m.settle()
}

func (m *homeModel) step() string {
	switch op := m.rng.IntN(20); {
	case op < 4 && len(m.away) == 0:
		for range 1 + m.rng.IntN(12) {
			m.putAs(fmt.Sprintf("films/%d/%d.mkv", m.rng.IntN(8), m.made+1), 100_000<<m.rng.IntN(3)+m.rng.IntN(300_000))
		}
		m.settle()
		return "films"
	case op < 8:
		return m.change()
	case op < 10:
		m.sync()
		m.fits(m.Jobs.Retier.Settle(context.Background()))
		what := "nothing"
		m.settleWith(func() { what = m.change() })
		return "settle during " + what
	case op == 10 && m.sync():
		m.Pool.DB.Drain()
		m.settleWith(m.pull)
		m.pull()
		m.Pool.Members.Check()
		return "pull"
	case op == 11 && len(m.away) == 0:
		m.fillUp(1 << 20)
		m.sync()
		return "fill up"
	case op == 12 && len(m.away) == 0:
		text := []string{"striped", "home", "auto", "exact", "delta-parity=2", "parity=3"}[m.rng.IntN(6)]
		m.fits(m.Pool.SetPolicy(m.Ino([]string{"docs", "films"}[m.rng.IntN(2)]), 0, text, 0))
		return "policy " + text
	case op == 13 && len(m.away) == 0 && m.sync():
		killed := m.Rack
		m.settleWith(func() { killed = m.Rack.Kill() })
		if killed != m.Rack {
			m.Abandon()
			m.Rack = killed
			m.Open()
		}
		return "kill"
	case op < 16:
		for _, name := range m.names() {
			if m.rng.IntN(3) == 0 {
				m.delete(name)
			}
		}
		m.sync()
		return "delete many"
	case op < 18:
		m.putBack()
		m.check()
		return "put back and check"
	}
	m.settle()
	return "settle"
}

// check holds status to its word, on a pool that has all its disks.
func (m *homeModel) check() {
	if !m.sync() {
		return
	}
	m.wantAllExact()
	s := m.status()
	if s.ExactThrough < 1 && s.Files.Degraded == 0 {
		m.T.Fatalf("with all disks present: %s", s.Summary)
	}
	m.wantExactWithout(s.ExactThrough, m.rng)
	survivor := m.rng.IntN(6)
	m.wantHomesSuffice(slices.Delete(slices.Clone(m.Options.Paths), survivor, survivor+1)...)
}

func TestHomeModel(t *testing.T) {
	Long(t)
	t.Parallel()
	for seed := range seeds(6) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			m := &homeModel{newShelf(t, []pool.Switch{pool.Off, pool.On}[seed%2], pool.On, equalDisks(6, 8<<20)...), map[string]func(){}}
			m.rng = rand.New(rand.NewPCG(seed, 18))
			m.Options.Force = true
			m.mustAdd(1)
			var steps []string
			defer func() {
				if t.Failed() {
					t.Logf("after: %q", steps)
				}
			}()
			for range 60 {
				steps = append(steps, m.step())
			}
			m.putBack()
			m.check()
			for _, name := range m.names() {
				m.delete(name)
			}
			m.Settle()
			m.wantNoStrays()
			if left := m.shardBytes(); left != 0 {
				t.Errorf("all is deleted, and %d bytes are stored", left)
			}
		})
	}
}
