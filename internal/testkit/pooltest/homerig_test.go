package pooltest

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
)

// reel makes films of any length up to five megabytes. No two have the same frames, so that a mix-up shows.
type reel struct {
	video []byte
	delta []classify.Span
}

func newReel(t *testing.T) reel {
	video := clips.Read(t, clips.Make(t, clips.Spec{
		Name: "reel.mkv", Seconds: 40, Video: "-c:v libx264 -preset ultrafast -g 12 -sc_threshold 0 -b:v 1M",
	}))
	frames, err := classify.Scan(bytes.NewReader(video), int64(len(video)), nil)
	if err != nil {
		t.Fatal(err)
	}
	return reel{video, frames.Window(classify.Span{Len: int64(len(video))}).Delta()}
}

// film ends with a frame, as a recording that was cut off does.
func (r reel) film(seed uint64, size int) []byte {
	data, end := slices.Clone(r.video[:min(size, len(r.video))]), int64(0)
	rng := rand.New(rand.NewPCG(seed, 18))
	for _, span := range r.delta {
		if span.End() > int64(len(data)) {
			break
		}
		if span.Len > 100 {
			data[span.End()-10] = byte(1 + rng.IntN(255))
		}
		if span.Off-end > 2000 { // a key frame
			data[span.Off-100] = byte(1 + rng.IntN(255))
		}
		end = span.End()
	}
	return data[:end]
}

// shelf is a library with home disks, whose films all differ.
type shelf struct {
	*library
	reel reel
	rng  *rand.Rand
}

func newShelf(t *testing.T, spare, homes pool.Switch, sizes ...int64) *shelf {
	l := newLibraryWith(t, func(o *pool.Options) { o.SpareParity, o.Homes = spare, homes }, sizes...)
	return &shelf{l, newReel(t), rand.New(rand.NewPCG(1, 18))}
}

// putAs copies a film in, and reports whether it fitted.
func (s *shelf) putAs(name string, size int) (whole bool) {
	s.T.Helper()
	s.made++
	data := s.reel.film(uint64(s.made), size)
	whole = s.fits(s.TryWrite(name, data))
	if _, err := s.Find(name); err == nil {
		s.files[name] = data
		s.Pool.Ingest.Closed(s.Ino(name))
		if !whole {
			s.delete(name)
		}
	}
	s.sync()
	return whole
}

// put gives the film a folder of its own.
func (s *shelf) put(size int) (name string, whole bool) {
	s.T.Helper()
	name = fmt.Sprintf("films/%03d/film.mkv", s.made+1)
	return name, s.putAs(name, size)
}

// stock adds films of one to two megabytes.
func (s *shelf) stock(films int) {
	s.T.Helper()
	for range films {
		if _, whole := s.put(1<<20 + s.rng.IntN(1<<20)); !whole {
			s.T.Fatalf("the pool is full after %d films", len(s.files))
		}
	}
}

func (s *shelf) size() (bytes int64) {
	for _, data := range s.files {
		bytes += int64(len(data))
	}
	return bytes
}

// share returns how full the pool is, as a share of what RAID-6 would hold.
func (s *shelf) share() float64 {
	n := float64(len(s.Options.Paths))
	return float64(s.size()) / (float64(s.raw) * (n - 2) / n)
}

func (s *shelf) homes() map[string]string {
	homes := map[string]string{}
	for name := range s.files {
		if home := s.Info(name).Home; home != "" {
			homes[name] = home
		}
	}
	return homes
}

func (s *shelf) wantAllAtHome() {
	s.T.Helper()
	for _, name := range s.names() {
		if info := s.Info(name); info.Home == "" {
			s.T.Fatalf("%s, one of %d, has no home: %s", name, len(s.files), info.StripedReason)
		}
	}
}

func (s *shelf) wantAllExact() {
	s.T.Helper()
	for name, data := range s.files {
		s.WantExact(name, data)
	}
}

// shardBytes is the room that all stripes and sets take.
func (s *shelf) shardBytes() (bytes int64) {
	counters, err := meta.Read(s.Pool.DB, (*meta.Tx).Counters)
	s.Must(err)
	for _, tier := range counters.Tiers {
		bytes += tier.Stored
	}
	return bytes
}

// touched returns the disks that fn has made any call to.
func (s *shelf) touched(fn func()) []string {
	var mu sync.Mutex
	seen := map[string]bool{}
	s.Rack.SetHook(func(call fakedisk.Call) error {
		mu.Lock()
		defer mu.Unlock()
		seen[call.Disk] = true
		return nil
	})
	fn()
	s.Rack.SetHook(nil)
	mu.Lock()
	defer mu.Unlock()
	return slices.Sorted(maps.Keys(seen))
}

// without looks at a copy of the disks that lacks some.
func (s *shelf) without(dead []string, look func(*Rig)) {
	s.T.Helper()
	s.Pool.DB.Drain()
	r := s.On(s.Rack.Kill())
	defer r.Abandon()
	for _, path := range dead {
		r.Rack.Pull(path)
	}
	r.Options.ReadOnly, r.Options.Log = true, Quiet()
	look(r.Open())
}

// wantHomesSuffice checks with some disks dead that a film is exact if its home lives, and otherwise plays. It returns
// how many are exact.
func (s *shelf) wantHomesSuffice(dead ...string) (exact int) {
	s.T.Helper()
	homes := s.homes()
	s.without(dead, func(r *Rig) {
		for name, home := range homes {
			switch state := r.Info(name).State; {
			case !slices.Contains(dead, home) && state.Damaged(), state == content.Lost && len(dead) <= parity:
				s.T.Fatalf("without %v, %s from %s is %s", dead, name, home, state)
			case !state.Damaged():
				r.WantExact(name, s.files[name])
				exact++
			}
		}
	})
	return exact
}

// wantSound checks a settled pool from all sides.
func (s *shelf) wantSound(dead int) {
	s.T.Helper()
	s.wantAllExact()
	s.wantExactWithout(dead, s.rng)
	wantTidy(s.Rig)
}

func (s *shelf) removeDisk(path string) {
	s.T.Helper()
	s.Must(s.Jobs.Repair.RemoveDisk(context.Background(), path))
	s.Options.Paths = slices.DeleteFunc(slices.Clone(s.Options.Paths), func(p string) bool { return p == path })
}
