package coder

const (
	// maxSpreadData is the widest stripe that Scheme.Spec gives. Wider ones
	// save little space and make every repair read more.
	maxSpreadData = 10
	// minSplitData is the least data that LRC divides into two groups.
	minSplitData = 4
)

// Role is the importance of a stripe's data.
type Role uint8

// The roles.
const (
	Key   Role = iota // all that must stay exact, cold data included
	Delta             // video frames that can be approximated
)

// Scheme is a code, its segments and a layout: APPR.Code(k, r, g, h) with
// r = DeltaParity, r + g = Parity and h = Groups. The number of disks gives k.
type Scheme struct {
	Kind   Kind
	Layout Layout
	Groups int // 0 for Spread
	// Parity and DeltaParity are the lost disks that key and delta stripes
	// survive. LRC spends one more shard than that on its second group.
	Parity, DeltaParity int
}

// Shape is a stripe's code and place.
type Shape struct {
	Spec  Spec
	Slots []int // Slots[i] is the position among the pool's disks of the one for shard i
}

// Parities returns the number of lost disks that stripes of role r are due to survive.
func (s Scheme) Parities(r Role) int {
	if r == Delta {
		return s.DeltaParity
	}
	return s.Parity
}

// Spec returns the widest stripe, of at most 10 data shards, for role r on
// that many usable disks. It has the tolerance due, or with too few disks one
// data shard and all the parity that fits. The result is always valid.
//
// It serves Spread, and the other layouts when their own disks are missing or full.
func (s Scheme) Spec(r Role, disks int) Spec {
	disks = min(max(disks, 1), maxShards)
	tolerance := min(max(s.Parities(r), 0), disks-1)
	spec := s.fill(disks, tolerance)
	spec.Data = min(spec.Data, maxSpreadData)
	if spec.check() != nil {
		// The kind has no such segment, as with TIP on three disks.
		return Spec{Kind: RS, Data: spec.Data, Parity: tolerance}
	}
	return spec
}

// fill returns the stripe of that tolerance that takes up to width disks.
func (s Scheme) fill(width, tolerance int) Spec {
	spec := Spec{Kind: s.Kind, Data: width - tolerance, Parity: tolerance}
	switch {
	case s.Kind == Copies:
		spec.Data = 1
	case s.Kind != LRC || tolerance == 0:
	case spec.Data > minSplitData:
		spec.Data--
		spec.Parity = tolerance + 1
		spec.Local = 2
	default:
		spec.Local = 1
	}
	return spec
}

// Shapes returns every place that Even or Uneven gives a stripe of role r in a
// pool of that many disks. It returns nil for Spread, and when Check fails;
// stripes then take the form of Spec, on any disks.
//
// The groups come first among the disks, one after another, then the global disks.
func (s Scheme) Shapes(r Role, disks int) []Shape {
	if s.Layout == Spread || !s.Fits(disks) {
		return nil
	}
	globals := s.Parity - s.DeltaParity
	width := (disks - globals) / s.Groups
	spec := s.fill(width, s.DeltaParity)
	if r == Key {
		spec.Parity += globals
	}
	var shapes []Shape
	for group := range s.Groups {
		if s.Layout == Uneven && (group == 0) != (r == Key) {
			continue
		}
		slots := make([]int, spec.Shards())
		for i := range slots {
			slots[i] = group*width + i
			if i >= width {
				slots[i] = disks - globals + i - width
			}
		}
		shapes = append(shapes, Shape{spec, slots})
	}
	return shapes
}

// DefaultScheme returns what a new pool of that many disks gets unless told otherwise.
func DefaultScheme(disks int) Scheme {
	parity := min(disks/2, 3)
	return Scheme{Kind: RS, Parity: parity, DeltaParity: min(parity, 1)}
}
