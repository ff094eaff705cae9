package split

import (
	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// MaxWindow bounds the bytes that share a frame map, all of which a read has to parse.
const MaxWindow = 4 << 20

// Division says how the bytes of one window are stored.
type Division struct {
	classify.Span
	// KeyLen and DeltaLen are the lengths of its pieces. With no delta bytes it has no frame map, and is plain.
	KeyLen, DeltaLen int64

	frames  *FrameMap
	encoded []byte
}

// Divide works out the pieces of a window.
func Divide(w *classify.Window, log logrus.FieldLogger) Division {
	span, frames, encoded := w.Span(), NewFrameMap(w), w.Encode()
	deltaLen := frames.DeltaBefore(span.End())
	if deltaLen == 0 {
		return AllKey(span)
	} else if _, err := classify.ParseWindow(encoded); err != nil {
		// Without its map a window could never be read again.
		log.WithError(err).Error("a frame map does not parse; its bytes keep full parity")
		return AllKey(span)
	}
	return Division{span, int64(len(encoded)) + span.Len - deltaLen, deltaLen, frames, encoded}
}

// AllKey returns the division of a span that has no delta bytes.
func AllKey(span classify.Span) Division { return Division{Span: span, KeyLen: span.Len} }

// Extent returns the extent for pieces at those offsets of two stripes.
func (d Division) Extent(key, delta meta.Piece) meta.Extent {
	key.Len, delta.Len = d.KeyLen, d.DeltaLen
	if d.DeltaLen == 0 {
		return meta.Extent{Off: d.Off, Len: d.Len, Kind: meta.Plain, Data: key}
	}
	window := meta.Window{Off: d.Off, Len: d.Len, MapLen: int64(len(d.encoded))}
	return meta.Extent{Off: d.Off, Len: d.Len, Kind: meta.Split, Data: key, Delta: delta, Window: window}
}

// Store appends the pieces to key and delta. content must cover the window. delta may be nil if it gets no bytes.
func (d Division) Store(key, delta *buffer.Slabs, content buffer.Runs) {
	key.Append(d.encoded)
	for _, r := range content {
		from := max(r.Off, d.Off)
		data := r.Data[from-r.Off : min(r.End(), d.End())-r.Off]
		if d.DeltaLen == 0 {
			key.Append(data)
			continue
		}
		d.frames.Parts(data, from, func(part []byte, isDelta bool) {
			if isDelta {
				delta.Append(part)
			} else {
				key.Append(part)
			}
		})
	}
}
