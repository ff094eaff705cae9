package restore

import (
	"bufio"
	"cmp"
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

// packet is one frame, coded or raw, on its way to or from ffmpeg.
type packet struct {
	rank int64
	key  bool
	data []byte
}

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
	p := packet{rank: max(n[2], -1) - feedLead, key: true}
	if len(fields) > 6 {
		if hex, ok := strings.CutPrefix(strings.TrimSpace(fields[6]), "F=0x"); ok {
			flags, _ := strconv.ParseUint(hex, 16, 32)
			p.key = flags&1 != 0
		}
	}
	return p, int(n[4]), nil
}
