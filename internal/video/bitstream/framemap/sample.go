package framemap

import "github.com/apprfs/apprfs/internal/video/bitstream"

// Track is what a container says of a video track. It is never stored.
type Track struct {
	Number int   // among the file's video tracks
	Stream int   // among its tracks of every kind
	ID     int64 // the container's own: a track id or number, a packet id or a stream id
	// Setup has the headers that the container keeps apart from the samples.
	Setup bitstream.Config
	// Stripped is the bytes that the container leaves off the start of each sample.
	Stripped []byte
	// Shift is the ticks that an edit list adds to all times.
	Shift int64
	// Edited means that there is an edit list, and ShownFrom is the shifted time at which it starts to show the track.
	Edited    bool
	ShownFrom int64
	// Interval is the time between frames, if the stream states one.
	Interval Micros
}

// Stamps are a sample's times and place, in its container's own terms.
type Stamps struct {
	Timed    bool
	PTS, DTS int64 // in ticks; they may wrap or run backwards. Matroska has no DTS, and repeats the PTS
	// Packet is the file offset of the block, chunk, tag or PES packet in which the sample starts. In an MP4's table
	// it is the sample's number, from 1.
	Packet int64
	// Shared means that it starts amid that packet, or is laced with other samples.
	Shared bool
}

// Sample is one packet of a video track, of any kind. It is never stored.
type Sample struct {
	Track *Track
	Stamps
	// Time is when it is shown, on a clock with no wraps or splices. It is 0 where that is unknown.
	Time Micros
	// Range is from its first byte in the file to its last. Bytes of other streams may lie between.
	Range
	// Data is its bytes, with those that the container has stripped. It is nil for one of over MaxFrame bytes.
	Data []byte
	// Picture means that it has one, and Field that this is one field alone.
	Picture, Field bool
	// Key means that decoding can start at it, and Closed that nothing after it needs anything before it.
	Key, Closed bool
	// Reference means that other frames may be predicted from it.
	Reference bool
	// Sync means that the container calls it a key frame.
	Sync bool
}
