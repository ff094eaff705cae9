package bitstream

// VP8Size returns a key frame's size in macroblocks.
func VP8Size(frame []byte) (columns, rows int, ok bool) {
	if len(frame) < 10 || frame[0]&1 != 0 || string(frame[3:6]) != "\x9d\x01\x2a" {
		return 0, 0, false
	}
	side := func(b []byte) int { return (int(b[0]) | int(b[1]&63)<<8 + 15) / 16 }
	columns, rows = side(frame[6:]), side(frame[8:])
	return columns, rows, columns > 0 && rows > 0
}

// boolCoder is VP8's arithmetic coder (RFC 6386, section 7).
type boolCoder struct {
	data      []byte
	pos, span int // the interval is span units wide, in the eight bits from pos
}

func (c *boolCoder) put(bit bool, probability int) {
	for len(c.data) < c.pos/8+3 {
		c.data = append(c.data, 0)
	}
	split := 1 + (c.span-1)*probability>>8
	if bit {
		for i, carry := c.pos/8+1, split<<(8-c.pos%8); carry > 0; i, carry = i-1, carry>>8 {
			carry += int(c.data[i])
			c.data[i] = byte(carry)
		}
		split = c.span - split
	}
	for c.span = split; c.span < 128; c.span <<= 1 {
		c.pos++
	}
}

func (c *boolCoder) literal(v, n int) {
	for i := n - 1; i >= 0; i-- {
		c.put(v>>i&1 == 1, 128)
	}
}

// vectorUpdates are the probabilities of the flags that change the motion vector probabilities.
var vectorUpdates = [...]int{
	237, 246, 253, 253, 254, 254, 254, 254, 254, 254, 254, 254, 254, 254, 250, 250, 252, 254, 254,
	231, 243, 245, 253, 254, 254, 254, 254, 254, 254, 254, 254, 254, 254, 251, 251, 254, 254, 254,
}

// VP8SkipSize bounds the length of what VP8Skip returns.
func VP8SkipSize(columns, rows int) int { return 20 + (columns+rows)/8 + columns*rows/42 }

// VP8Skip returns a frame that shows the last one again and changes no state. Zeros may follow it.
func VP8Skip(columns, rows int) []byte {
	// This is the coder's state after 36 zero bits of frame header and the 1,056 flags that leave each
	// coefficient probability as it is. A zero never raises the interval, so only zeros were written.
	c := boolCoder{pos: 49, span: 193}
	c.literal(1, 1)   // macroblocks may be skipped,
	c.literal(1, 8)   // and nearly all are,
	c.literal(1, 8)   // and are predicted
	c.literal(255, 8) // from the last frame
	c.literal(0, 10)  // the odds of golden frames; no change to those of intra modes
	for _, p := range vectorUpdates {
		c.put(false, p)
	}
	for y := range rows {
		for x := range columns {
			c.put(true, 1)
			c.put(true, 1)
			c.put(false, 255)
			c.put(false, [...]int{7, 135, 234}[min(x, 1)+min(y, 1)]) // no motion, like its neighbours
		}
	}
	const shownInterFrame = 0x11
	tag := len(c.data)<<5 | shownInterFrame
	return append(append([]byte{byte(tag), byte(tag >> 8), byte(tag >> 16)}, c.data...), 0)
}
