package heat

// Beats divide a slice. A file that stays open is used at most once in each.
const Beats = 8

// Handle tells continued use of an open file from one pass through it, however slow.
type Handle struct {
	begun bool
	beat  int64
	// The offsets of the first request in that beat, and of the first after the last silent beat, or -1.
	first, resumed int64
	// mark is where a request must go back to in this beat; -1 if nowhere, or if one has.
	mark int64
}

// Request notes a read or write at an offset, and reports whether it is a further use: the first in its beat to
// go back to where the program was in an earlier one.
func (h *Handle) Request(beat, off int64) (use bool) {
	switch {
	case !h.begun:
		*h = Handle{begun: true, beat: beat, first: off, resumed: -1, mark: -1}
	case beat == h.beat+1:
		h.beat, h.first, h.mark = beat, off, h.first
	case beat > h.beat:
		// Silence has emptied the kernel's cache, so even a slow pass asks again for what was read ahead. Only
		// requests that end a silence are sure to show where the program is.
		h.beat, h.first, h.resumed, h.mark = beat, off, off, h.resumed
	}
	use = off <= h.mark
	if use {
		h.mark = -1
	}
	return use
}
