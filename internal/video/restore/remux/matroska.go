package remux

import (
	"bytes"
	"hash/crc32"
	"math"
	"slices"
)

type matroskaWriter struct {
	*output
	segment, cluster element
	inCluster        bool
	clusterTime      int64
	lastCluster      int64 // the old offset of the one before
	sumAt            int64 // where the cluster's checksum goes
	// bodies has the old offset of each cluster's body, by that of the cluster.
	bodies map[int64]int64
	// keys has the new places of the key frames that have changed blocks, by the old offset of their block.
	keys    map[int64]cuePlace
	indexes []element
}

// cuePlace is where a block is: its cluster within the segment, and itself within that.
type cuePlace struct{ cluster, block int64 }

func writeMatroska(o *output, all *edits) {
	w := &matroskaWriter{output: o, bodies: map[int64]int64{}, keys: map[int64]cuePlace{}}
	for off := int64(0); !w.segment.sized || off < w.segment.end; {
		o.copyTo(off)
		e, ok := parseElement(o.peek(off, 12), off)
		master := e.id == idSegment && w.segment.id == 0 || e.id == idCluster
		if !ok || !master && (!e.sized || e.end > o.src.Size()) {
			break
		}
		// Only the children of a segment have ids of four bytes.
		if e.id > 1<<24 || w.cluster.sized && off >= w.cluster.end {
			w.endCluster()
		}
		off = e.end
		if master {
			w.begin(e)
			off = e.body
		} else {
			w.visit(e, all)
		}
	}
	if w.inCluster && w.cluster.sized {
		o.copyTo(w.cluster.end)
	}
	w.endCluster()
	o.copyTo(o.src.Size())
	w.correctSize(w.segment)
	for _, e := range w.indexes {
		o.patch(o.moved(e.off), w.index(e))
	}
}

// begin writes the header of a segment or cluster, with room for any size.
func (w *matroskaWriter) begin(e element) {
	e.sized = e.sized && e.end > e.body // a recorder may leave it 0
	if e.sized {
		w.replace(e.body, idBytes(e.id), wideSize(0))
	}
	if e.id == idSegment {
		w.segment = e
		return
	}
	w.lastCluster, w.cluster, w.inCluster = w.cluster.off, e, true
	w.bodies[e.off] = e.body
}

func (w *matroskaWriter) correctSize(e element) {
	if e.sized {
		w.patch(w.moved(e.body)-8, wideSize(w.length(e.body, e.end-e.body)))
	}
}

func (w *matroskaWriter) endCluster() {
	if !w.inCluster {
		return
	}
	w.correctSize(w.cluster)
	if w.sum != nil {
		w.patch(w.sumAt, little.AppendUint32(nil, w.sum.Sum32()))
	}
	w.inCluster, w.sum = false, nil
}

func (w *matroskaWriter) visit(e element, all *edits) {
	switch e.id {
	case idSeekHead, idCues:
		w.indexes = append(w.indexes, e)
		w.replace(e.end, w.index(e))
	case idCRC:
		if w.inCluster && e.off == w.cluster.body && e.end-e.body == crc32.Size {
			w.copyTo(e.end)
			w.sum, w.sumAt = crc32.NewIEEE(), w.written-crc32.Size
		}
	case idTimestamp:
		w.clusterTime = number(w.peek(e.body, int(min(e.end-e.body, 8))))
	case idPosition:
		w.replace(e.end, newElement(e.id, bigEndian(w.position(w.cluster.off), 8)))
	case idPrevSize:
		if w.lastCluster != 0 {
			w.replace(e.end, newElement(e.id, bigEndian(w.length(w.lastCluster, w.cluster.off-w.lastCluster), 8)))
		}
	case idSimpleBlock, idBlockGroup:
		for edit := range all.before(e.end) {
			// Laced frames get a block each.
			if edit.Changed || edit.Slot.Shared {
				if edit.key() {
					w.keys[edit.From.Packet] = cuePlace{w.position(w.cluster.off), w.written - w.moved(w.cluster.body)}
				}
				w.replace(e.end, w.block(edit))
			}
		}
	}
}

// position returns the new place within the segment of what was at an old offset.
func (w *matroskaWriter) position(off int64) int64 { return w.moved(off) - w.moved(w.segment.body) }

// block returns a block or group like that of e.From, with e's data and time.
func (w *matroskaWriter) block(e *Edit) []byte {
	const keyFlag, invisible, discardable = 0x80, 0x08, 0x01
	if len(e.Data) == 0 {
		return nil
	}
	data, fits := bytes.CutPrefix(e.Data, e.Slot.Track.Stripped)
	time := e.PTS - w.clusterTime
	if !fits {
		w.fail(layoutError("a frame does not start with the bytes that it strips from all"))
	} else if time < math.MinInt16 || time > math.MaxInt16 {
		w.fail(layoutError("a frame's time is out of its cluster's reach"))
	}
	from, _ := parseElement(w.peek(e.From.Packet, 12), e.From.Packet)
	body := w.load(from.body, from.end)
	old := body
	if from.id == idBlockGroup {
		old = childOf(body, idBlock)
	}
	width := vintWidth(old)
	if len(old) < width+3 {
		w.fail(layoutError("the block at byte %d is malformed", e.From.Packet))
		return nil
	}
	flags := old[width+2] & (keyFlag | invisible | discardable)
	if e.Redrawn {
		flags &= keyFlag
	}
	if e.From.Shared {
		flags = 0
		if e.key() {
			flags = keyFlag
		}
	}
	block := slices.Concat(old[:width], bigEndian(time, 2), []byte{flags}, data)
	if from.id != idBlockGroup || e.From.Shared {
		return newElement(idSimpleBlock, block)
	}
	return newElement(idBlockGroup, editChildren(body, func(id int64, child []byte) []byte {
		if id == idBlock {
			return block
		}
		return child
	}))
}

// index returns a seek head or the cues, as far as the new places are known. Its length does not depend on those.
func (w *matroskaWriter) index(e element) []byte {
	body := w.load(e.body, e.end)
	if e.id == idCues {
		return newElement(e.id, editAll(body, w.cue, idCuePoint, idCuePositions))
	}
	return newElement(e.id, editAll(body, func(position []byte) []byte {
		return bigEndian(w.position(w.segment.body+number(position)), 8)
	}, idSeek, idSeekPosition))
}

func (w *matroskaWriter) cue(positions []byte) []byte {
	cluster := w.segment.body + number(childOf(positions, idCueCluster))
	body, within := w.bodies[cluster], number(childOf(positions, idCueRelativePlace))
	place, changed := w.keys[body+within]
	if !changed {
		place = cuePlace{w.position(cluster), w.length(body, within)}
	}
	return editChildren(positions, func(id int64, child []byte) []byte {
		switch id {
		case idCueCluster:
			return bigEndian(place.cluster, 8)
		case idCueRelativePlace:
			return bigEndian(place.block, 8)
		}
		return child
	})
}
