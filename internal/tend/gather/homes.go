package gather

import (
	"cmp"
	"maps"
	"slices"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// mostEpisodes is how many films a folder may have for spare room to be spent on keeping them together.
const mostEpisodes = 64

// series is the films of one folder that need a home.
type series struct {
	films []*film
	size  int64
	// home is where the folder's other films are.
	home    disks.ID
	hasHome bool
	// small says that it may well be one series, and not a whole library.
	small bool
}

// chooser gives films their homes. Full sets need about as many members on each disk, so it fills the disks evenly.
type chooser struct {
	disks []disks.ID
	// load is the bytes that have their home on each disk, and free the room there.
	load, free map[disks.ID]int64
	// mean is the load that each disk would have in the end, if all had the same.
	mean int64
	// slack is by how much more spare room lets a series overload its disk.
	slack int64
}

func newChooser(loads, free map[disks.ID]int64, films []*film) *chooser {
	c := &chooser{disks: slices.Sorted(maps.Keys(free)), load: maps.Clone(loads), free: free}
	for _, id := range c.disks {
		c.mean += c.load[id]
	}
	for _, f := range films {
		c.mean += f.size
	}
	c.mean /= int64(len(c.disks))
	return c
}

// choose returns the home of each film. Without folders, it does not try to keep theirs together.
func (c *chooser) choose(films []*film, known folders) map[*film]disks.ID {
	homes := map[*film]disks.ID{}
	for _, f := range films {
		if f.hasHome {
			homes[f] = f.home
			c.load[f.home] += f.size
		}
	}
	// The largest go first, so that the small ones can even the disks out.
	for _, s := range seriesOf(films, known) {
		for _, f := range s.films {
			if !s.hasHome || !c.staysAtHome(s, f) {
				s.home, s.hasHome = c.emptiest(f.size), true
			}
			homes[f] = s.home
			c.load[s.home] += f.size
			s.size -= f.size
		}
	}
	return homes
}

func seriesOf(films []*film, known folders) (all []*series) {
	byFolder := map[meta.Ino]*series{}
	for _, f := range films {
		if f.hasHome {
			continue
		}
		s := byFolder[f.folder]
		if s == nil {
			s = &series{}
			all = append(all, s)
		}
		// The top of the pool is no series.
		if dir := known[f.folder]; dir != nil && f.folder != meta.Root && len(s.films) == 0 {
			byFolder[f.folder] = s
			s.home, s.hasHome = dir.usualHome()
			s.small = dir.films <= mostEpisodes
		}
		s.films = append(s.films, f)
		s.size += f.size
	}
	slices.SortStableFunc(all, func(a, b *series) int { return cmp.Compare(b.size, a.size) })
	return all
}

// staysAtHome lets a disk go some way above the mean for a series that then ends there.
func (c *chooser) staysAtHome(s *series, next *film) bool {
	load, ceiling := c.load[s.home], c.mean+c.mean*3/10
	if s.small {
		ceiling += c.slack
	}
	return c.free[s.home] > 0 && (load+s.size <= ceiling || load+next.size/2 <= c.mean)
}

// emptiest returns the disk with the least load, if possible among those with room for so many bytes.
func (c *chooser) emptiest(size int64) disks.ID {
	lacksRoom := func(id disks.ID) int64 {
		if c.free[id] >= min(size, slices.Max(slices.Collect(maps.Values(c.free)))/8) {
			return 0
		}
		return 1
	}
	return slices.MinFunc(c.disks, func(a, b disks.ID) int {
		return cmp.Or(cmp.Compare(lacksRoom(a), lacksRoom(b)), cmp.Compare(c.load[a], c.load[b]), cmp.Compare(c.free[b], c.free[a]))
	})
}
