package buffer

const slabSize = 1 << 20

// Slabs collects up to a stripe's worth of bytes in recycled buffers. The zero value is empty.
type Slabs struct {
	slabs []*Buffer
	used  int64
}

// Extend adds up to n bytes, at least one, and returns them for filling.
func (s *Slabs) Extend(n int) []byte {
	at := int(s.used % slabSize)
	if at == 0 {
		s.slabs = append(s.slabs, Get(slabSize))
	}
	n = min(n, slabSize-at)
	s.used += int64(n)
	return s.slabs[len(s.slabs)-1].B[at : at+n]
}

// Append adds a copy of p.
func (s *Slabs) Append(p []byte) {
	for len(p) > 0 {
		p = p[copy(s.Extend(len(p)), p):]
	}
}

// Len returns how many bytes there are.
func (s *Slabs) Len() int64 { return s.used }

// CopyAt fills p from off, as far as there are bytes, and returns how many.
func (s *Slabs) CopyAt(p []byte, off int64) (n int) {
	p = p[:max(0, min(int64(len(p)), s.used-off))]
	for n < len(p) {
		at := off + int64(n)
		n += copy(p[n:], s.slabs[at/slabSize].B[at%slabSize:])
	}
	return n
}

// Reset recycles the buffers.
func (s *Slabs) Reset() {
	for _, slab := range s.slabs {
		slab.Put()
	}
	*s = Slabs{}
}
