package restore

// sketchCost is the most that a sketch and the frame maps, with their parity, add to a video's stored size.
const sketchCost = 0.04

// Split is how a video is stored.
type Split struct {
	// Key and Delta are the video's bytes in each tier, and Maps those of its frame maps, which are key too.
	Key, Delta, Maps int64
	// KeyCost and DeltaCost are the bytes that each tier stores for one.
	KeyCost, DeltaCost float64
	// Full lifts the bound of sketchCost.
	Full bool
}

// SketchShare returns the share of the video's size that its sketch may take, or 0 if that would cost more than
// the split saves.
func (s Split) SketchShare() float64 {
	key, delta, maps := float64(s.Key), float64(s.Delta), float64(s.Maps)
	allowed := sketchCost * (key*s.KeyCost + delta*s.DeltaCost) / s.KeyCost
	// Where frames are tiny, maps take much of that; half is the sketch's in any case.
	sketch := min(SketchShare*(key+delta), max(allowed-maps, allowed/2))
	if s.Full {
		sketch = SketchShare * (key + delta)
	}
	if saved := delta * (s.KeyCost - s.DeltaCost); s.Delta == 0 || (sketch+maps)*s.KeyCost >= saved {
		return 0
	}
	return sketch / (key + delta)
}
