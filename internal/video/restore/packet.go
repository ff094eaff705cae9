package restore

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
)

// maxPacket is the size of the largest raw picture, and more than any coded one needs.
const maxPacket = 6 * maxPixels

// packet is one frame, coded or raw.
type packet struct {
	dts, pts tick
	length   tick // how long it is shown; 0 if unknown
	key      bool
	hidden   bool // it is only a reference for others
	trimmed  bool // an edit list cuts it off the end
	data     []byte
	loss     *Lost // set if it stands in for a lost frame
}

func (p packet) disposable() bool { return p.loss != nil && !p.loss.Referenced }

// listed makes ffmpeg write each packet's bytes to standard output, and before that a line about it to listingFD.
var listed = words("-f tee [f=framecrc:flush_packets=1]pipe:%d|[f=rawvideo:flush_packets=1]pipe:1", listingFD)

// next reads a packet from a command that writes listed output. After the last it returns io.EOF.
func (p *process) next() (packet, error) {
	var buf []byte
	if n := len(p.spare); n > 0 {
		buf = p.spare[n-1]
		p.spare = p.spare[:n-1]
	}
	pkt, err := readPacket(p.listing, p.stdout, buf)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = cmp.Or(p.wait(), err)
	}
	return pkt, err
}

func readPacket(listing *bufio.Reader, data io.Reader, buf []byte) (packet, error) {
	line, err := listing.ReadSlice('\n')
	for err == nil && line[0] == '#' {
		line, err = listing.ReadSlice('\n')
	}
	if err != nil {
		return packet{}, err
	}
	p, size, err := parseListing(string(line))
	if err != nil {
		return packet{}, err
	}
	p.data = slices.Grow(buf[:0], size)[:size]
	if _, err := io.ReadFull(data, p.data); err != nil {
		return packet{}, io.ErrUnexpectedEOF
	}
	return p, nil
}

// noTime is what ffmpeg lists for an unknown time.
const noTime = math.MinInt64

// parseListing reads "stream, dts, pts, duration, size, checksum", and then flags unless they are just "key".
func parseListing(line string) (packet, int, error) {
	fields := strings.Split(line, ",")
	var n [5]int64
	good := len(fields) > len(n)
	for i := 0; good && i < len(n); i++ {
		var err error
		n[i], err = strconv.ParseInt(strings.TrimSpace(fields[i]), 10, 64)
		good = err == nil && (n[i] == noTime || n[i] > -1<<52 && n[i] < 1<<52)
	}
	if !good || n[4] < 0 || n[4] > maxPacket {
		return packet{}, 0, fmt.Errorf("%w: ffmpeg listed a frame as %q", ErrUnsupported, line)
	}
	p := packet{dts: tick(n[1]), pts: tick(n[2]), length: tick(max(n[3], 0)), key: true}
	if len(fields) > 6 {
		if hex, ok := strings.CutPrefix(strings.TrimSpace(fields[6]), "F=0x"); ok {
			flags, _ := strconv.ParseUint(hex, 16, 32)
			const key, discard = 1, 4
			// Frames cut off the start have negative times, from which the muxer makes the same edit again.
			p.key = flags&key != 0
			p.trimmed = flags&discard != 0 && p.pts > 0
		}
	}
	return p, int(n[4]), nil
}

// demuxer reads a track's packets in decoding order, from a key frame on. If the container does not say when they
// are shown, each packet's pts is its number until someone finds the order.
type demuxer struct {
	*process
	track   *track
	count   tick
	last    tick
	crowded int
	ahead   packet
	err     error // in place of ahead
}

// demux starts at the beginning, or if seek is set some way before from.
func (t *Tools) demux(ctx context.Context, tr *track, seek bool, from tick) (*demuxer, error) {
	args := words("-copyts")
	if seconds := float64(from)*tr.base.float() - 3; seek && tr.src.timed() && seconds > 0 {
		args = append(args, words("-seek_timestamp 1 -ss %.3f", seconds)...)
	}
	args = append(args, tr.src.input()...)
	// This is listed output without the tee muxer, which would move apart frames that share a time.
	for _, output := range []string{fmt.Sprintf("framecrc pipe:%d", listingFD), "rawvideo pipe:1"} {
		if !tr.src.timed() {
			args = append(args, "-copyinkf") // Frames are known by their number, so none may be skipped unseen.
		}
		args = append(args, words("-map 0:%d -c copy -copytb 1 -bsf %s -flush_packets 1 -f %s", tr.Index, tr.codec.filter, output)...)
	}
	p, err := t.start(ctx, command{doing: "read the video", args: args, video: tr.src.File, work: tr.whole()})
	return &demuxer{process: p, track: tr, last: noTime}, err
}

func (d *demuxer) next() (packet, error) {
	if d.count == 0 && d.err == nil {
		d.ahead, d.err = d.read()
	}
	if d.err != nil {
		return packet{}, d.err
	}
	p := d.ahead
	d.ahead, d.err = d.read()
	// Old VP8 and VP9 muxers give a frame that is never shown a packet, at or just before the next frame's time.
	if gap := d.ahead.pts - p.pts; d.err == nil && d.track.codec.hides && !p.key && gap >= 0 && gap*8 < d.track.step() {
		p.hidden, p.pts, p.dts = true, d.ahead.pts-1, d.ahead.pts-1
	}
	return p, nil
}

func (d *demuxer) read() (packet, error) {
	p, err := d.process.next()
	if err != nil {
		return p, err
	}
	// A parser that can make nothing of a blank frame repeats its last verdict.
	p.key = p.key && len(bytes.TrimLeft(p.data[:min(len(p.data), 16)], "\x00")) > 0
	if d.track.src.raw() {
		p.dts, p.length = d.count, 1
	}
	if p.dts == noTime {
		p.dts = max(d.last+d.track.step(), 0)
	}
	if !d.track.src.timed() {
		p.pts = d.count
	} else if p.pts == noTime {
		p.pts = p.dts
	}
	d.count++
	// Where time runs backwards, ffmpeg gives all frames one time until it has caught up.
	d.crowded++
	if p.dts > d.last+1 || d.track.step() < 8 {
		d.crowded = 0
	}
	d.last = p.dts
	if d.crowded > 16 {
		return p, fmt.Errorf("%w: its timestamps run backwards near %.1f s, as in recordings joined end to end", ErrUnsupported, float64(p.dts)*d.track.base.float())
	}
	return p, nil
}
