package syntax

import (
	"bytes"
	"cmp"
	"maps"
	"slices"

	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// What H.264 and HEVC have in common.

// maxSet is the longest parameter set or standing message that is remembered.
const maxSet = 4096

// setID names a parameter set by its unit's type and its own number.
type setID struct{ kind, id int }

// nalStream is the state of reading a track.
type nalStream struct {
	setup    [][]byte // the container's sets
	sets     map[setID][]byte
	standing map[int][]byte // units of one message, by its type
	current  *headers       // nil after a change
	epoch    int64          // counts the pictures that restart the order
	anchor   int
}

// begin passes learn the container's sets, at the start and whenever they change.
func (n *nalStream) begin(t *framemap.Track, learn func(unit []byte)) {
	if n.sets == nil {
		n.sets, n.standing = map[setID][]byte{}, map[int][]byte{}
	} else if slices.EqualFunc(n.setup, t.Setup.Sets, bytes.Equal) {
		return
	}
	n.setup, n.current = t.Setup.Sets, nil
	for _, set := range n.setup {
		if len(set) >= 2 {
			learn(set)
		}
	}
}

// keep reports whether the set is new.
func (n *nalStream) keep(id setID, unit []byte) bool {
	if len(unit) > maxSet || bytes.Equal(n.sets[id], unit) {
		return false
	}
	n.sets[id], n.current = bytes.Clone(unit), nil
	return true
}

// keepMessages remembers those of an SEI unit that a new key frame would cancel.
func (n *nalStream) keepMessages(unit []byte, header ...byte) {
	const framePacking, orientation, display, lightLevel, transfer, ambience = 45, 47, 137, 144, 147, 148
	for _, m := range bitstream.ParseMessages(unit[len(header):]) {
		switch m.Type {
		case framePacking, orientation, display, lightLevel, transfer, ambience:
			if alone := m.Unit(header...); len(alone) <= maxSet && !bytes.Equal(alone, n.standing[m.Type]) {
				n.standing[m.Type], n.current = alone, nil
			}
		}
	}
}

// snapshot returns the headers for a picture that uses that sequence parameter set.
func (n *nalStream) snapshot(t *framemap.Track, sps []byte, h headers) *headers {
	if n.current != nil && n.current.shape == string(sps) {
		return n.current
	}
	h.shape, h.lengthSize, h.delimited = string(sps), t.Setup.LengthSize, len(t.Stripped) > 0
	for _, id := range slices.SortedFunc(maps.Keys(n.sets), func(a, b setID) int { return cmp.Or(a.kind-b.kind, a.id-b.id) }) {
		h.sets = append(h.sets, n.sets[id])
	}
	h.inBand = missing(h.sets, n.setup)
	if len(h.inBand) > 0 {
		h.inBand = h.sets // a set that is sent again undoes those that refer to it
	}
	for _, kind := range slices.Sorted(maps.Keys(n.standing)) {
		h.standing = append(h.standing, n.standing[kind])
	}
	n.current = &h
	return n.current
}

// place gives a picture its order. restarts means that all before it are shown before it.
func (n *nalStream) place(o bitstream.Order, restarts bool) int64 {
	if restarts {
		n.epoch++
		n.anchor = 0
	}
	at := o.After(n.anchor)
	if o.Anchors {
		n.anchor = at
	}
	return n.epoch<<32 + int64(at)
}

func feedNALs(p Picture) []byte {
	if !p.Key && p.headers.lengthSize == 0 {
		return p.Data
	}
	units := split(p.Data, p.headers.lengthSize)
	if p.Key {
		units = slices.Concat(p.headers.sets, units)
	}
	return join(units...)
}

// carryMessages returns, a unit for each, the messages that say something of the picture and not of its coding. timing
// rewrites the one on its fields, or returns nil to drop it.
func carryMessages(unit []byte, timing func([]byte) []byte, header ...byte) (units [][]byte) {
	const buffering, filler, recovery, markingRepeated, structure, activeSets, unitTiming, hash = 0, 3, 6, 7, 128, 129, 130, 132
	for _, m := range bitstream.ParseMessages(unit[len(header):]) {
		switch m.Type {
		case buffering, filler, recovery, markingRepeated, structure, activeSets, unitTiming, hash:
			continue
		case bitstream.TimingMessage:
			if m.Payload = timing(m.Payload); m.Payload == nil {
				continue
			}
		}
		units = append(units, m.Unit(header...))
	}
	return units
}

// freeID returns the highest number from low to high that no set of the given kinds has, or else high.
func freeID(sets [][]byte, low, high int, idOf func(set []byte) int) int {
	for id := high; id >= low; id-- {
		if !slices.ContainsFunc(sets, func(set []byte) bool { return idOf(set) == id }) {
			return id
		}
	}
	return high
}

// resend returns a key frame's units with the parameter sets that replaced frames may have carried.
func resend(units [][]byte, h *headers, isDelimiter func([]byte) bool) [][]byte {
	if len(units) == 0 || len(missing(h.inBand, units)) == 0 {
		return units
	}
	at := 0
	if isDelimiter(units[0]) {
		at = 1
	}
	return slices.Insert(units, at, h.inBand...)
}
