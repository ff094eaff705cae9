package classify

import "github.com/apprfs/apprfs/internal/video/bitstream"

// parseSetup reads the record in which a container describes a stream: avcC, hvcC, av1C, or the
// stream's own headers. The result's codec is Unknown if the record is malformed.
func parseSetup(codec bitstream.Codec, record []byte) bitstream.Config {
	config, c := bitstream.Config{Codec: codec}, &cursor{rest: record}
	sets := func(n int64) {
		for ; n > 0 && !c.short && len(config.Sets) < maxUnits; n-- {
			set := c.take(int(c.uint(2)))
			config.Sets = append(config.Sets, set[:min(len(set), maxSet)])
		}
	}
	switch codec {
	case bitstream.H264:
		c.take(4)
		config.LengthSize = int(c.uint(1)&3) + 1
		sets(c.uint(1) & 31)
		sets(c.uint(1))
	case bitstream.HEVC:
		c.take(21)
		config.LengthSize = int(c.uint(1)&3) + 1
		for range c.uint(1) {
			c.take(1)
			sets(c.uint(2))
		}
	case bitstream.AV1:
		if len(record) > 4 {
			config.Sets = [][]byte{record[4:]}
		}
	case bitstream.MPEG2, bitstream.MPEG4:
		config.Sets = splitHeaders(record)
	}
	if c.short {
		return bitstream.Config{}
	}
	return config
}

// splitHeaders divides headers at their start codes, and leaves those out.
func splitHeaders(b []byte) (sets [][]byte) {
	s, ok := sample{data: b, size: len(b)}, true
	for n := range nals(s, 0, &ok) {
		sets = append(sets, n.head(s, maxSet))
		if len(sets) == maxUnits {
			break
		}
	}
	return sets
}
