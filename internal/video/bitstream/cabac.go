package bitstream

// The arithmetic coder that H.264 (clause 9.3.4) and HEVC share.

// lpsRange is the share of the interval that the less probable symbol gets, by state and interval size.
var lpsRange = [63][4]uint8{
	{128, 176, 208, 240}, {128, 167, 197, 227}, {128, 158, 187, 216}, {123, 150, 178, 205},
	{116, 142, 169, 195}, {111, 135, 160, 185}, {105, 128, 152, 175}, {100, 122, 144, 166},
	{95, 116, 137, 158}, {90, 110, 130, 150}, {85, 104, 123, 142}, {81, 99, 117, 135},
	{77, 94, 111, 128}, {73, 89, 105, 122}, {69, 85, 100, 116}, {66, 80, 95, 110},
	{62, 76, 90, 104}, {59, 72, 86, 99}, {56, 69, 81, 94}, {53, 65, 77, 89},
	{51, 62, 73, 85}, {48, 59, 69, 80}, {46, 56, 66, 76}, {43, 53, 63, 72},
	{41, 50, 59, 69}, {39, 48, 56, 65}, {37, 45, 54, 62}, {35, 43, 51, 59},
	{33, 41, 48, 56}, {32, 39, 46, 53}, {30, 37, 43, 50}, {29, 35, 41, 48},
	{27, 33, 39, 45}, {26, 31, 37, 43}, {24, 30, 35, 41}, {23, 28, 33, 39},
	{22, 27, 32, 37}, {21, 26, 30, 35}, {20, 24, 29, 33}, {19, 23, 27, 31},
	{18, 22, 26, 30}, {17, 21, 25, 28}, {16, 20, 23, 27}, {15, 19, 22, 25},
	{14, 18, 21, 24}, {14, 17, 20, 23}, {13, 16, 19, 22}, {12, 15, 18, 21},
	{12, 14, 17, 20}, {11, 14, 16, 19}, {11, 13, 15, 18}, {10, 12, 15, 17},
	{10, 12, 14, 16}, {9, 11, 13, 15}, {9, 11, 12, 14}, {8, 10, 12, 14},
	{8, 9, 11, 13}, {7, 9, 11, 12}, {7, 9, 10, 12}, {7, 8, 10, 11},
	{6, 8, 9, 11}, {6, 7, 9, 10}, {6, 7, 8, 9},
}

// afterLPS is the state that follows a less probable symbol.
var afterLPS = [63]uint8{
	0, 0, 1, 2, 2, 4, 4, 5, 6, 7, 8, 9, 9, 11, 11, 12, 13, 13, 15, 15, 16, 16, 18, 18, 19, 19, 21, 21, 22, 22, 23, 24,
	24, 25, 26, 26, 27, 27, 28, 29, 29, 30, 30, 30, 31, 32, 32, 33, 33, 33, 34, 34, 35, 35, 35, 36, 36, 36, 37, 37, 37, 38, 38,
}

// model is the adaptive probability of one kind of decision.
type model struct {
	state  uint8
	likely bool
}

func newModel(slope, offset, qp int) model {
	v := min(max(slope*min(max(qp, 0), 51)>>4+offset, 1), 126)
	if v <= 63 {
		return model{uint8(63 - v), false}
	}
	return model{uint8(v - 64), true}
}

type cabac struct {
	out       *writer
	low, span int
	pending   int // bits that wait for a carry
	started   bool
}

func newCABAC(out *writer) *cabac { return &cabac{out: out, span: 510} }

func (c *cabac) decide(m *model, v bool) {
	lps := int(lpsRange[m.state][c.span>>6&3])
	c.span -= lps
	if v == m.likely {
		m.state = min(m.state+1, 62)
	} else {
		c.low += c.span
		c.span = lps
		if m.state == 0 {
			m.likely = !m.likely
		}
		m.state = afterLPS[m.state]
	}
	c.renormalise()
}

// proceed codes "the slice goes on".
func (c *cabac) proceed() {
	c.span -= 2
	c.renormalise()
}

// finish codes the end of a slice or substream, with its stop bit and alignment.
func (c *cabac) finish() {
	c.low = c.low + c.span - 2
	c.span = 2
	c.renormalise()
	c.put(c.low >> 9 & 1)
	c.out.bits(c.low>>7&3|1, 2)
	c.out.align(0)
}

func (c *cabac) renormalise() {
	for ; c.span < 256; c.span, c.low = c.span<<1, c.low<<1 {
		switch {
		case c.low < 256:
			c.put(0)
		case c.low >= 512:
			c.low -= 512
			c.put(1)
		default:
			c.low -= 256
			c.pending++
		}
	}
}

func (c *cabac) put(bit int) {
	if c.started {
		c.out.bit(bit)
	}
	c.started = true
	for ; c.pending > 0; c.pending-- {
		c.out.bit(1 - bit)
	}
}
