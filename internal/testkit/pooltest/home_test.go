package pooltest

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

func sixDisks() []int64 { return equalDisks(6, 32<<20) }

func TestAFilmNeedsOnlyItsHome(t *testing.T) {
	t.Parallel()
	s := newShelf(t, pool.Off, pool.Auto, sixDisks()...)
	s.stock(24)
	s.Settle()
	s.wantAllAtHome()
	s.wantSound(1)
	s.Reopen()
	s.Settle()
	for name, home := range s.homes() {
		if used := s.touched(func() { s.WantExact(name, s.files[name]) }); !slices.Equal(used, []string{home}) {
			t.Errorf("%s has its home on %s, and reading it used %v", name, home, used)
		}
	}
	paths := s.Options.Paths
	for i, path := range paths {
		s.wantHomesSuffice(slices.Delete(slices.Clone(paths), i, i+1)...)
		s.wantHomesSuffice(path, paths[(i+1)%6], paths[(i+3)%6])
		if exact := s.wantHomesSuffice(path, paths[(i+2)%6]); exact*100 < 55*len(s.files) {
			t.Errorf("with two disks dead, %d of %d films are exact", exact, len(s.files))
		}
	}
	var films int64
	for _, d := range s.status().Disks {
		films += d.Films
	}
	if films != 24 {
		t.Errorf("status counts %d films", films)
	}
}

func TestHomesCostLittleRoom(t *testing.T) {
	Long(t)
	t.Parallel()
	const unit = 4 << 20
	repeat := func(n int, size func(i int) int) (sizes []int) {
		for i := range n {
			sizes = append(sizes, size(i))
		}
		return sizes
	}
	usual := repeat(30, func(i int) int { return 1<<20 + i*30_000 })
	for name, c := range map[string]struct {
		disks []int64
		films []int
		// atHome is the least share of the films, in percent.
		atHome int
	}{
		"one alone":       {sixDisks(), []int{4 << 20}, 0},
		"one large":       {sixDisks(), append(repeat(12, func(int) int { return 300_000 }), 5<<20), 90},
		"all lengths":     {sixDisks(), repeat(40, func(i int) int { return 100_000 + i*i*2500 }), 100},
		"short clips":     {sixDisks(), repeat(200, func(i int) int { return 250_000 + i*100 }), 100},
		"tiny clips":      {sixDisks(), append(repeat(300, func(int) int { return 50_000 }), usual[:6]...), 1},
		"mixed disks":     {[]int64{8 * unit, 8 * unit, 8 * unit, 8 * unit, 20 * unit, 20 * unit}, usual, 100},
		"three disks":     {equalDisks(3, 12*unit), usual, 100},
		"fourteen disks":  {equalDisks(14, 8*unit), usual, 100},
		"one folder":      {sixDisks(), usual, 100},
		"one after other": {sixDisks(), usual, 90},
	} {
		t.Run(name, func(t *testing.T) {
			striped, s := newShelf(t, pool.Off, pool.Off, c.disks...), newShelf(t, pool.Off, pool.On, c.disks...)
			for _, each := range []*shelf{striped, s} {
				for i, size := range c.films {
					if name == "one folder" {
						each.putAs(fmt.Sprintf("films/%d.mkv", i), size)
					} else if each.put(size); name == "one after other" {
						each.Settle()
					}
				}
				each.Settle()
			}
			ratio, homes := float64(s.shardBytes())/float64(striped.shardBytes()), s.homes()
			t.Logf("%d of %d at home, in %.3f times the room", len(homes), len(s.files), ratio)
			if ratio > 1.1 || len(homes)*100 < c.atHome*len(c.films) {
				t.Error("that is too much room, or too few homes")
			}
			for name := range s.files {
				if info := s.Info(name); info.Home == "" && !strings.Contains(info.StripedReason, "would cost room") {
					t.Errorf("%s is striped because %q", name, info.StripedReason)
				}
			}
			s.wantSound(1)
		})
	}
}

func TestSpareRoomPaysForAFilmWithoutPartners(t *testing.T) {
	Long(t)
	t.Parallel()
	s := newShelf(t, pool.On, pool.On, equalDisks(6, 16<<20)...)
	s.put(4 << 20)
	s.Settle()
	s.wantAllAtHome()
	s.wantSound(3)
	// Documents need the room, and get as much as beside a striped film.
	striped := newShelf(t, pool.On, pool.Off, equalDisks(6, 16<<20)...)
	striped.put(4 << 20)
	for _, each := range []*shelf{s, striped} {
		each.fillUp(500_000)
		each.sync()
	}
	// Kept at home, it would cost twice that. The ballast for regrouping costs a hundredth on disks so small.
	if s.size() < striped.size()-2_000_000 {
		t.Errorf("%d bytes fit, and %d with the film striped", s.size(), striped.size())
	}
	s.wantExactWithout(1, s.rng)
}

func TestAFilmWithoutPartnersLeavesAHomeThatIsFull(t *testing.T) {
	Long(t)
	t.Parallel()
	s := newShelf(t, pool.On, pool.On, equalDisks(6, 16<<20)...)
	name, _ := s.put(4 << 20)
	s.Settle()
	s.wantAllAtHome()
	s.Pool.DB.Drain()
	s.Rack.FillBytes(s.Info(name).Home, 200_000)
	time.Sleep(usageLife)
	s.fillUp(500_000)
	s.sync()
	if home := s.Info(name).Home; home != "" {
		t.Errorf("the pool is full, and the film still takes twice its size at %s", home)
	}
	s.wantExactWithout(1, s.rng)
}

func TestGatheredFilmsGetSpareParityToTheSameShares(t *testing.T) {
	Long(t)
	t.Parallel()
	s := newShelf(t, pool.Auto, pool.Auto, equalDisks(6, 48<<20)...)
	for _, stage := range []struct {
		share float64
		level int
	}{{0.3, 3}, {0.59, 3}, {0.74, 2}, {0.88, 1}} {
		for s.share() < stage.share {
			s.stock(1)
			s.Must(s.Jobs.Spare.Settle(context.Background()))
		}
		s.Settle()
		t.Logf("%.0f%% full: %d of %d at home, written %.2f times", 100*s.share(), len(s.homes()), len(s.files), float64(s.written.Load())/float64(s.size()))
		s.wantLevel(stage.level)
		s.wantAllAtHome()
		s.wantExactWithout(stage.level, s.rng)
	}
	for whole := true; whole; {
		_, whole = s.put(1 << 20)
	}
	ratio := float64(s.written.Load()) / float64(s.size())
	t.Logf("full at %.0f%%, written %.2f times", 100*s.share(), ratio)
	if ratio > 6 {
		t.Error("that is too much")
	}
	for i, name := range s.names() {
		if i%2 == 0 {
			s.delete(name)
		}
	}
	s.Settle()
	s.wantLevel(3)
	s.wantSound(3)
}

func TestDeletingAFilmFreesItsRoom(t *testing.T) {
	t.Parallel()
	for _, spare := range []pool.Switch{pool.Off, pool.On} {
		s := newShelf(t, spare, pool.On, equalDisks(6, 48<<20)...)
		s.stock(36)
		s.Settle()
		var size, freed, written int64
		for _, name := range s.names()[:8] {
			info, before := s.Info(name), s.shardBytes()
			written -= s.written.Load()
			s.delete(name)
			s.Settle()
			size, freed, written = size+info.Size, freed+before-s.shardBytes(), written+s.written.Load()
			if before-s.shardBytes() < info.Size*9/10 {
				t.Errorf("deleting %d bytes freed %d", info.Size, before-s.shardBytes())
			}
		}
		t.Logf("spare parity %v: freed %.2f times their size, and wrote %.2f times", spare == pool.On, float64(freed)/float64(size), float64(written)/float64(size))
		if spare == pool.Off && written > size*5/2 {
			t.Error("that is too much")
		}
		s.wantAllAtHome()
		s.wantSound(s.status().ExactThrough)
	}
}

func TestDeletingAFilmFreesRoomOnAFullPoolWithADeadDisk(t *testing.T) {
	Long(t)
	t.Parallel()
	for name, fill := range map[string]func(*shelf){
		"by programs":    func(s *shelf) { s.fillUp(300_000) },
		"by a neighbour": (*shelf).neighbourFills,
	} {
		t.Run(name, func(t *testing.T) {
			s := newShelf(t, pool.Off, pool.On, equalDisks(6, 16<<20)...)
			s.stock(30)
			s.Settle()
			homes := s.homes()
			fill(s)
			s.sync()
			s.Pool.DB.Drain()
			putBack := s.Rack.Pull("/d3")
			s.Pool.Members.Check()
			deleted := map[string]bool{"/d3": true}
			for _, name := range slices.Sorted(maps.Keys(homes)) {
				if !deleted[homes[name]] {
					deleted[homes[name]] = true
					s.delete(name)
				}
			}
			s.sync()
			s.mustAdd(500_000)
			s.remount()
			putBack()
			s.neighbourLeaves()
			s.Reopen()
			s.Settle()
			s.wantSound(1)
		})
	}
}

func (s *shelf) writeAt(name string, data []byte, off int) {
	s.T.Helper()
	_, err := s.Pool.WriteAt(s.Ino(name), data, int64(off), 0)
	s.Must(err)
	old := slices.Clone(s.files[name])
	s.files[name] = append(old, make([]byte, max(0, off+len(data)-len(old)))...)
	copy(s.files[name][off:], data)
}

func (s *shelf) clone(from, to string) {
	s.T.Helper()
	s.Write(to, nil)
	for done := int64(0); done < int64(len(s.files[from])); {
		n, err := s.Pool.Clone(s.Ino(from), done, s.Ino(to), done, pool.MaxSize)
		s.Must(err)
		done += n
	}
	s.files[to] = s.files[from]
}

func TestAGatheredFilmIsAFileLikeAnyOther(t *testing.T) {
	t.Parallel()
	s := newShelf(t, pool.Off, pool.On, sixDisks()...)
	s.stock(30)
	name, _ := s.put(4 << 20)
	s.clone(name, "early clone.mkv")
	s.Settle()
	s.wantAllAtHome()
	home, room := s.Info(name).Home, s.shardBytes()
	if room > s.size()*3/2-4<<20 {
		t.Errorf("%d bytes, of which 4 MiB are a clone, take %d", s.size(), room)
	}
	s.clone(name, "late clone.mkv")
	s.Settle()
	if grown := s.shardBytes() - room; grown != 0 {
		t.Errorf("a clone took %d bytes", grown)
	}
	s.delete("early clone.mkv")
	s.delete("late clone.mkv")

	before, err := s.Pool.DB.FirstExtents(s.Ino(name), 1<<20, meta.MaxSize)
	s.Must(err)
	s.writeAt(name, []byte("Tags"), strings.Index(string(s.files[name]), "Lavf"))
	s.Settle()
	after, err := s.Pool.DB.FirstExtents(s.Ino(name), 1<<20, meta.MaxSize)
	if s.Must(err); !slices.EqualFunc(before, after, func(a, b meta.Located) bool { return a.Delta == b.Delta }) {
		t.Error("a new tag has moved the whole film")
	}
	s.wantAllAtHome()

	whole := s.files[name]
	s.files[name] = whole[:len(s.reel.film(0, 3<<20))]
	_, err = s.Pool.SetAttr(s.Ino(name), pool.Change{Size: new(int64(len(s.files[name])))})
	s.Must(err)
	s.Settle()
	s.wantSound(1)
	s.writeAt(name, whole[len(s.files[name]):], len(s.files[name]))
	s.Settle()
	if info := s.Info(name); info.Home != home {
		t.Errorf("the film has moved from %s to %q: %s", home, info.Home, info.StripedReason)
	}
	s.wantSound(1)
}

func TestADownloadIsLeftAlone(t *testing.T) {
	t.Parallel()
	s := newShelf(t, pool.On, pool.On, sixDisks()...)
	open, _ := s.put(2 << 20)
	writing := s.Ino(open)
	s.Pool.Activity.AttachHandles(func(ino meta.Ino) bool { return ino == writing })
	sparse, _ := s.put(2 << 20)
	_, err := s.Pool.SetAttr(s.Ino(sparse), pool.Change{Size: new(int64(8 << 20))})
	s.Must(err)
	s.Settle()
	if homes := s.homes(); len(homes) > 0 || s.Info(open).StripedReason != "it is being written" {
		t.Errorf("the homes are %v, and the reason %q", homes, s.Info(open).StripedReason)
	}
	writing = 0
	_, err = s.Pool.SetAttr(s.Ino(sparse), pool.Change{Size: new(int64(len(s.files[sparse])))})
	s.Must(err)
	s.Settle()
	s.wantAllAtHome()
}

func TestPoliciesChooseThePlacement(t *testing.T) {
	t.Parallel()
	s := newShelf(t, pool.Off, pool.On, sixDisks()...)
	s.stock(18)
	image, _ := s.add("docs", Noise(1, 3<<20))
	s.Settle()
	if len(s.homes()) != 18 {
		t.Fatalf("the homes are %v", s.homes())
	}
	s.Must(s.Pool.SetPolicy(s.Ino(image), 0, "home", 0))
	s.Must(s.Pool.SetPolicy(s.Ino("films"), 0, "striped", 0))
	s.Settle()
	if homes := s.homes(); len(homes) != 1 || homes[image] == "" || s.Info("films/001/film.mkv").StripedReason != "its policy is striped" {
		t.Fatalf("the homes are %v", homes)
	}
	s.wantSound(1)
	s.Must(s.Pool.SetPolicy(s.Ino("films"), 0, "exact", 0))
	s.Settle()
	s.wantAllAtHome()
	s.wantSound(3)
	s.Must(s.Pool.ClearPolicy(s.Ino(image), 0))
	s.Options.Homes = pool.Off
	s.Reopen()
	s.Settle()
	s.wantSound(3)
	s.Must(s.Pool.DB.EachStripe(context.Background(), 0, func(set meta.Stripe) error {
		if set.IsSet() {
			t.Errorf("set %d is left", set.ID)
		}
		return nil
	}))
}

func TestSetsFollowTheDisks(t *testing.T) {
	Long(t)
	t.Parallel()
	for name, change := range map[string]func(*shelf){
		"add": func(s *shelf) {
			s.Rack.Insert("/d7", 32<<20)
			s.Options.Paths = append(s.Options.Paths, "/d7")
			s.Must(s.Pool.Members.Add("/d7"))
			s.stock(12)
		},
		"remove": func(s *shelf) { s.removeDisk("/d2") },
		"give up": func(s *shelf) {
			s.Rack.Pull("/d2")
			s.Pool.Members.Check()
			s.removeDisk("/d2")
		},
		"replace": func(s *shelf) {
			before := s.homes()
			s.Rack.Pull("/d2")
			s.Rack.Insert("/d2", 32<<20)
			s.Pool.Members.Check()
			s.Must(s.Pool.Members.Replace("/d2", "/d2"))
			s.Settle()
			if after := s.homes(); !maps.Equal(before, after) {
				s.T.Errorf("the homes were %v, and are %v", before, after)
			}
		},
	} {
		for spare, level := range map[pool.Switch]int{pool.Off: 1, pool.On: 3} {
			t.Run(fmt.Sprint(name, " at ", level), func(t *testing.T) {
				s := newShelf(t, spare, pool.On, sixDisks()...)
				s.stock(24)
				s.Settle()
				s.Pool.DB.Drain()
				change(s)
				s.Settle()
				s.wantAllAtHome()
				s.wantLevel(level)
				s.wantSound(level)
			})
		}
	}
}

func TestABadBlockOfAHomeShardIsMendedFromItsSet(t *testing.T) {
	t.Parallel()
	s := newShelf(t, pool.Off, pool.On, sixDisks()...)
	s.stock(18)
	s.Settle()
	var spoilt int
	s.Must(s.Pool.DB.EachStripe(context.Background(), 0, func(set meta.Stripe) error {
		i := spoilt % len(set.Disks)
		for _, m := range s.Pool.Members.All() {
			if m.ID == set.Disks[i] {
				s.Rack.Flip(m.Path, set.Shard(i).Path(), stripe.HomeShardSize(1)-1)
				spoilt++
			}
		}
		return nil
	}))
	// Regrouping meets some of the damage first, and must not build on it.
	s.Reopen()
	s.delete(s.names()[0])
	s.Settle()
	report, err := s.Jobs.Scrub(context.Background())
	if s.Must(err); report.Damaged == 0 || spoilt == 0 {
		t.Errorf("of %d bad blocks, the scrub reports %+v", spoilt, report)
	}
	s.Settle()
	s.wantAllAtHome()
	s.wantSound(1)
}

func TestASeriesAndItsSmallFilesShareADisk(t *testing.T) {
	t.Parallel()
	for _, spare := range []pool.Switch{pool.Off, pool.On} {
		s := newShelf(t, spare, pool.On, equalDisks(6, 48<<20)...)
		small := func(name string, size int) {
			s.files[name] = Noise(uint64(size), size)
			s.Write(name, s.files[name])
		}
		s.stock(24)
		small("show/e1.en.srt", 3000)
		small("show/poster.jpg", 80_000)
		small("show/holiday.jpg", 80_001)
		for i := range 4 {
			s.putAs(fmt.Sprintf("show/e%d.mkv", i+1), 1<<20)
		}
		s.Settle()
		s.putAs("show/e5.mkv", 1<<20)
		small("show/E5.SRT", 3001)
		small("show/e2.nfo", 100)
		s.Settle()
		s.Reopen()
		s.Settle()
		used := s.touched(func() {
			for name, data := range s.files {
				if strings.HasPrefix(name, "show/") && name != "show/holiday.jpg" {
					s.WantExact(name, data)
				}
			}
		})
		if len(used) != 1 || s.Info("show/holiday.jpg").Home != "" {
			t.Errorf("the series used %v; the homes are %v", used, s.homes())
		}
		s.wantSound(1)
	}
}
