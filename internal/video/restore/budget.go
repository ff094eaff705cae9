package restore

const (
	// SketchShare is the most of a video's size that its sketch takes, unless that is under the floor.
	SketchShare = 0.04
	// SketchFloor is the bytes that any sketch may take, if its video's split saves twice as much.
	SketchFloor = 128 << 10
	// sketchCost is the most that a sketch and the frame maps, with their parity, add to a video's stored size.
	sketchCost = 0.04
)

// Allowance is what a sketch may take: a share of its video's size, or so many bytes if that is more.
type Allowance struct {
	Share float64
	Floor int64
}

func (a Allowance) of(size int64) float64 { return max(a.Share*float64(size), float64(a.Floor)) }

// purse returns what is left for the bytes of a video from an offset on, where the sketch so far has used some.
func (a Allowance) purse(size, used, from int64) purse {
	rest := float64(max(size-from, 1))
	left := a.of(size) - float64(used)
	if used > 0 {
		// The start of a recording that has grown may have used up the floor. What follows still gets its share.
		left = min(max(left, a.Share*rest), left+min(float64(a.Floor), a.Share*float64(size)))
	}
	return purse{rate: min(left/rest, a.of(size)/float64(size)), left: int(left)}
}

// Split is how a video is stored.
type Split struct {
	// Key and Delta are the video's bytes in each tier, and Maps those of its frame maps, which are key too.
	Key, Delta, Maps int64
	// KeyCost and DeltaCost are the bytes that each tier stores for one.
	KeyCost, DeltaCost float64
	// Full lifts the bound of sketchCost.
	Full bool
}

// Allowance returns that of the video's sketch. It is zero if a sketch would cost more than the split saves.
func (s Split) Allowance() Allowance {
	key, delta, maps := float64(s.Key), float64(s.Delta), float64(s.Maps)
	allowed := sketchCost * (key*s.KeyCost + delta*s.DeltaCost) / s.KeyCost
	// Where frames are tiny, maps take much of that; half is the sketch's in any case.
	sketch := min(SketchShare*(key+delta), max(allowed-maps, allowed/2))
	if s.Full {
		sketch = SketchShare * (key + delta)
	}
	saved := delta*(s.KeyCost-s.DeltaCost)/s.KeyCost - maps // in bytes of the key tier
	if s.Delta == 0 || sketch >= saved {
		return Allowance{}
	}
	return Allowance{Share: sketch / (key + delta), Floor: int64(min(SketchFloor, saved/2))}
}
