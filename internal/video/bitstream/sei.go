package bitstream

import "bytes"

// Message is one of the messages in an SEI unit of H.264 or HEVC.
type Message struct {
	Type    int
	Payload []byte
}

// TimingMessage is the type of the message that says when a picture is shown, and how its fields are.
const TimingMessage = 1

// ParseMessages returns the whole messages in what follows an SEI unit's header.
func ParseMessages(body []byte) (messages []Message) {
	rest := unescape(body)
	number := func() (v int) {
		for more := true; more && len(rest) > 0; rest = rest[1:] {
			v += int(rest[0])
			more = rest[0] == 255
		}
		return v
	}
	for len(rest) > 2 {
		kind, size := number(), number()
		if size > len(rest) {
			break
		}
		messages = append(messages, Message{kind, rest[:size]})
		rest = rest[size:]
	}
	return messages
}

// Unit returns an SEI unit with that header and this message alone.
func (m Message) Unit(header ...byte) []byte {
	var body []byte
	for _, v := range []int{m.Type, len(m.Payload)} {
		body = append(append(body, bytes.Repeat([]byte{255}, v/255)...), byte(v%255))
	}
	return escape(header, append(append(body, m.Payload...), 0x80))
}

// FrameTiming turns the payload of a timing message of this sequence into one for a whole frame, in a sequence with no
// buffer model. It returns nil if the payload is malformed.
func (s *H264SPS) FrameTiming(payload []byte) []byte {
	const topField, bottomField, lastStructure = 1, 2, 8
	r := &reader{data: payload}
	r.skip(s.delayBits)
	structure := r.bits(4)
	isField := structure == topField || structure == bottomField
	switch {
	case r.bad || structure > lastStructure:
		return nil
	case isField:
		structure += 2 // this field, and then the other
	case s.delayBits == 0:
		return payload // with its time codes
	}
	var w writer
	w.bits(structure, 4)
	w.bits(0, [...]int{1, 1, 1, 2, 2, 3, 3, 2, 3}[structure]) // no time codes
	w.bit(1)
	return w.data
}
