package redraw

// Motion is found for cells of 4 by 4 samples, each matched as the 8 by 8 patch around it.
const (
	cell  = 4
	patch = 8
)

type vector struct{ x, y float32 }

func (v vector) times(k float32) vector { return vector{v.x * k, v.y * k} }

func (v vector) near(u vector) bool {
	return (v.x-u.x)*(v.x-u.x)+(v.y-u.y)*(v.y-u.y) < 0.1
}

// field is the motion from one picture to another.
type field struct {
	vectors  []vector
	mismatch plane // the mean squared difference that is left in each patch
	texture  plane // the mean squared gradient of each patch
}

func (f *field) at(x, y int) vector {
	w, h := f.mismatch.w, f.mismatch.h
	return f.vectors[min(max(y, 0), h-1)*w+min(max(x, 0), w-1)]
}

// pyramid is a plane at ever smaller sizes.
type pyramid []plane

func newPyramid(p plane) pyramid {
	levels := pyramid{p}
	for min(p.w, p.h) >= 3*patch {
		p = p.halve()
		levels = append(levels, p)
	}
	return levels
}

// findMotion finds for each cell x the v that makes a at x - phase*v look like b at x + (1-phase)*v.
// Phase 0 follows a's own cells; others follow those of an unknown picture between the two.
// hint, if there is one, is the field of a similar pair.
func findMotion(a, b pyramid, phase float32, hint *field) *field {
	var coarse *field
	for level := len(a) - 1; level > 0; level-- {
		coarse = searchLevel(&matcher{a: a[level], b: b[level], phase: phase}, coarse, nil)
	}
	return searchLevel(&matcher{a: a[0], b: b[0], phase: phase}, coarse, hint)
}

func searchLevel(m *matcher, coarse, hint *field) *field {
	w, h := ceilDiv(m.a.w, cell), ceilDiv(m.a.h, cell)
	f := &field{make([]vector, w*h), newPlane(w, h), newPlane(w, h)}
	for y := range h {
		for x := range w {
			m.moveTo(x, y)
			if m.cost > stillBelow {
				if hint != nil {
					m.try(hint.at(x, y))
					m.try(hint.at(x+1, y+1))
				}
				if coarse != nil {
					m.try(coarse.at(x/2, y/2).times(2))
					m.try(coarse.at(x/2+x%2*2-1, y/2+1).times(2))
				}
				m.try(f.at(x-1, y))
				m.try(f.at(x, y-1))
			}
			i := y*w + x
			f.texture.pix[i] = m.refine()
			f.vectors[i], f.mismatch.pix[i] = m.best, m.cost
		}
	}
	return f
}

const (
	// stillBelow is the mismatch under which a cell is taken not to have moved.
	stillBelow = 0.05
	// clearly is the share of the best mismatch that another vector must get under.
	clearly = 0.9
)

// matcher seeks the motion of one cell at a time.
type matcher struct {
	a, b   plane
	phase  float32
	x, y   float32 // the patch's corner
	best   vector
	cost   float32
	tried  []vector
	pa, pb square
	diff   square // b less a, at best
	gx, gy square // twice the gradients of a
	spare  [(patch + 1) * (patch + 1)]float32
}

func (m *matcher) moveTo(x, y int) {
	m.x = float32(x*cell - (patch-cell)/2)
	m.y = float32(y*cell - (patch-cell)/2)
	m.tried = m.tried[:0]
	m.cost = 1e30
	m.sample(&m.pa, m.a, m.x, m.y)
	m.measure(vector{}, 1)
	m.tried = append(m.tried, vector{})
}

// try takes v if it is clearly better, so that noise does not scatter the field.
func (m *matcher) try(v vector) {
	for _, u := range m.tried {
		if u.near(v) {
			return
		}
	}
	m.tried = append(m.tried, v)
	m.measure(v, clearly)
}

func (m *matcher) measure(v vector, margin float32) bool {
	if m.phase != 0 {
		m.sample(&m.pa, m.a, m.x-m.phase*v.x, m.y-m.phase*v.y)
	}
	m.sample(&m.pb, m.b, m.x+(1-m.phase)*v.x, m.y+(1-m.phase)*v.y)
	cost := subtract(&m.pb, &m.pa) / (patch * patch)
	if cost >= m.cost*margin {
		return false
	}
	m.best, m.cost, m.diff = v, cost, m.pb
	return true
}

// refine improves the best vector by damped Gauss-Newton steps, and returns the patch's texture.
func (m *matcher) refine() float32 {
	x, y := m.x-m.phase*m.best.x, m.y-m.phase*m.best.y
	gradient := func(g *square, dx, dy float32) float32 {
		m.sample(g, m.a, x+dx, y+dy)
		m.sample(&m.pb, m.a, x-dx, y-dy)
		return subtract(g, &m.pb) / 4
	}
	xx, yy := gradient(&m.gx, 1, 0), gradient(&m.gy, 0, 1)
	xy := dot(&m.gx, &m.gy) / 4
	texture := (xx + yy) / (patch * patch)
	damping := patch*patch + (xx+yy)/50
	xx += damping
	yy += damping
	for step := 0; step < 4 && m.cost > stillBelow; step++ {
		ex, ey := dot(&m.gx, &m.diff)/2, dot(&m.gy, &m.diff)/2
		move := vector{xy*ey - yy*ex, xy*ex - xx*ey}.times(1 / (xx*yy - xy*xy))
		if move.x*move.x+move.y*move.y < 0.0004 || !m.measure(vector{m.best.x + move.x, m.best.y + move.y}, 0.98) {
			break
		}
	}
	return texture
}

// sample fills dst with the square of p at x, y, by bilinear interpolation.
func (m *matcher) sample(dst *square, p plane, x, y float32) {
	ix, fx := split(x)
	iy, fy := split(y)
	src, stride := p.window(ix, iy, patch+1, patch+1, m.spare[:])
	bilinear(dst, src, stride, fx, fy)
}

// split returns the floor of x and what is left.
func split(x float32) (int, float32) {
	i := int(x)
	if float32(i) > x {
		i--
	}
	return i, x - float32(i)
}
