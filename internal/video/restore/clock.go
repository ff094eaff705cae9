package restore

import (
	"cmp"
	"slices"
)

// tick is a time in a track's own unit. Where the container has no times, it counts frames.
type tick int64

// times say when a frame is shown.
type times struct {
	// rank counts the track's frames in the order that they are shown.
	rank int64
	// time names the frame in a sketch, and rises with rank whatever the container says. Where the container's times
	// are sound it is the one that ffmpeg reports, as in the sketches of every release.
	time tick
	// slack is half of the usual time between frames.
	slack tick
	// pts and dts are for the container, if timed is set. dts belongs to the frame's place in decoding order.
	pts, dts int64
	timed    bool
}

// clock gives a track's frames their times, GOP by GOP. What it gives a damaged video is what it gave the exact one.
type clock struct {
	container string

	frames int64
	last   tick  // the time of the last frame
	stamp  int64 // and what the container said of it
	offset tick  // makes up for the container's steps backwards
	// dts is that of the last frame decoded, if stamped is set.
	dts     int64
	stamped bool
}

// Transport and program streams count 90,000 ticks a second in 33 bits.
const pesRate, pesPeriod = 90_000, 1 << 33

// furthestMove is more places than any codec lets a frame be shown away from its place in decoding order.
const furthestMove = 64

// place takes a GOP's frames in decoding order.
func (c *clock) place(frames []*frame) {
	step := c.step(frames[0])
	for _, f := range frames {
		c.readStamps(f, step)
	}
	shown := showingOrder(frames)
	shareOutStamps(frames, shown)
	for _, f := range shown {
		stamp := f.pts
		switch {
		case !c.stamped:
			stamp = c.frames
		case !f.timed:
			stamp = c.stamp + step
		}
		f.rank, f.time = c.frames, tick(stamp+f.source.Track.Shift)+c.offset
		if c.frames > 0 && f.time <= c.last {
			if stamp < c.stamp {
				c.offset += c.last + 1 - f.time
			}
			f.time = c.last + 1
		}
		c.frames++
		c.last, c.stamp = f.time, stamp
	}
	slack := (c.last - shown[0].time) / tick(max(2*len(shown)-2, 1))
	for _, f := range frames {
		f.slack = slack
	}
}

// step is the ticks from one frame to the next in a transport or program stream, where frames may lack times.
func (c *clock) step(f *frame) int64 {
	return cmp.Or(int64(f.source.Track.Interval)*pesRate/1e6, pesRate/25)
}

func (c *clock) readStamps(f *frame, step int64) {
	s := f.source.Stamps
	f.timed, f.pts, f.dts = s.Timed, s.PTS, s.DTS
	switch {
	case !s.Timed:
		f.dts = c.dts + step
	case c.container == "mpegts" || c.container == "mpegps":
		near := c.dts
		if !c.stamped && s.DTS < pesPeriod-60*pesRate { // ffmpeg counts the last minute before a wrap as negative
			near = s.DTS
		}
		f.dts = unwrap(s.DTS, near)
		f.pts = unwrap(s.PTS, f.dts)
	}
	c.dts, c.stamped = f.dts, c.stamped || s.Timed
}

// unwrap returns the time nearest to another that has a stamp's 33 bits.
func unwrap(stamp, near int64) int64 { return near + (stamp-near)<<31>>31 }

func byStamp(a, b *frame) int { return cmp.Compare(a.pts, b.pts) }

// showingOrder goes by the container's times if they reorder the frames, and else by the frames' own headers: a file
// that was remuxed from AVI or a raw stream has times that only count its packets.
func showingOrder(frames []*frame) []*frame {
	if !slices.ContainsFunc(frames, func(f *frame) bool { return !f.timed }) && !slices.IsSortedFunc(frames, byStamp) {
		if shown, ok := reorder(frames, byStamp); ok {
			return shown
		}
	}
	if !slices.ContainsFunc(frames, func(f *frame) bool { return !f.Ordered }) {
		if shown, ok := reorder(frames, func(a, b *frame) int { return cmp.Compare(a.Order, b.Order) }); ok {
			return shown
		}
	}
	return frames
}

// reorder sorts a copy of the frames, and reports whether a decoder could show them so.
func reorder(frames []*frame, compare func(a, b *frame) int) ([]*frame, bool) {
	shown := slices.Clone(frames)
	slices.SortStableFunc(shown, compare)
	for i, f := range shown {
		if !slices.Contains(frames[max(i-furthestMove, 0):min(i+furthestMove, len(frames))], f) {
			return nil, false
		}
	}
	return shown, true
}

// shareOutStamps gives times that run in decoding order to the frames in the order of showing, as a player does.
func shareOutStamps(frames, shown []*frame) {
	if slices.ContainsFunc(frames, func(f *frame) bool { return !f.timed }) || !slices.IsSortedFunc(frames, byStamp) {
		return
	}
	stamps := make([]int64, len(frames))
	for i, f := range frames {
		stamps[i] = f.pts
	}
	for i, f := range shown {
		f.pts = stamps[i]
	}
}
