package heat

import (
	"cmp"
	"slices"
)

// probation is the number of slices for which a file that has cooled counts at half its volume. ASBRE enters and
// leaves at one threshold, where a file would otherwise flap.
const probation = 8

func (p *Planner) volume(f File) float64 {
	volume := float64(f.Size) * f.Frequency
	if _, lately := p.cooled[f.ID]; lately && !f.Hot {
		return volume / 2
	}
	return volume
}

func (p *Planner) byVolume(files []File) map[ID]bool {
	w := float64(p.Threshold)
	byVolume := func(a, b File) int { return cmp.Compare(p.volume(a), p.volume(b)) }
	slices.SortStableFunc(files, byVolume)
	var rising, falling, candidates []File // each with the least first
	for _, f := range files {
		switch volume := p.volume(f); {
		case !f.Hot && f.Trend > 0 && volume > w:
			candidates = append(candidates, f)
		case !f.Hot || volume < w:
		case f.Trend > 0:
			rising = append(rising, f)
		default:
			falling = append(falling, f)
		}
	}
	// New files that began hot, or a smaller setting, can leave the table too full.
	over := max(0, len(rising)+len(falling)-p.TableSize)
	rising = rising[max(0, over-len(falling)):]
	falling = falling[min(over, len(falling)):]

	// Candidates come greatest first, so none can displace an earlier one.
	var entered []File
	for _, f := range slices.Backward(candidates) {
		switch volume := p.volume(f); {
		case len(rising)+len(falling)+len(entered) < p.TableSize:
		case len(falling) > 0 && volume > p.volume(falling[0]):
			falling = falling[1:]
		case len(rising) > 0 && volume-w > p.volume(rising[0]):
			rising = rising[1:]
		default:
			continue
		}
		entered = append(entered, f)
	}
	chosen := map[ID]bool{}
	for _, f := range slices.Concat(rising, falling, entered) {
		chosen[f.ID] = true
	}
	return chosen
}
