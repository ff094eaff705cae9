package spare

import (
	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

// floor, as a level, stands for each stripe's own.
const floor = 0

// outlook is the pool's room and its delta stripes at one moment. A level is a number of parity shards.
type outlook struct {
	store  *stripe.Store
	scheme coder.Scheme
	// disks are those that take new shards.
	disks []disks.ID
	// space is what is really free, in bytes of cold data.
	space     stripe.Space
	groups    map[shape]group
	trashGain func(gain map[disks.ID]int64, level int)
}

func (j *Job) outlook() outlook {
	o := outlook{store: j.parts.Store, scheme: j.parts.Rules.Scheme(), space: j.parts.Scheduler.Room.Space(), groups: j.tally.snapshot()}
	o.trashGain = j.parts.TrashGain
	for _, m := range j.parts.Members.All() {
		if m.Role == meta.Active && m.Disk.Writable() {
			o.disks = append(o.disks, m.ID)
		}
	}
	return o
}

// low is the free room below which parity is given back, and high that above which it is bought. The gap keeps a
// pool at the edge from doing both in turn.
func (o outlook) low() int64  { return schedule.LowRoom(o.space) }
func (o outlook) high() int64 { return 2 * o.low() }

// widest returns the data shards of a stripe at a level that spans as many disks as it may.
func (o outlook) widest(level int) int {
	return coder.Scheme{Kind: coder.RS, Parity: level}.Spec(coder.Key, len(o.disks)).Data
}

// lowest returns the least level of any stripe.
func (o outlook) lowest() (level int, exists bool) {
	level = o.scheme.Parity
	for key := range o.groups {
		level = min(level, key.parity)
	}
	return level, len(o.groups) > 0
}

// highest returns the greatest level of any stripe that is above its floor.
func (o outlook) highest() (level int, exists bool) {
	for key := range o.groups {
		if key.parity > key.floor {
			level = max(level, key.parity)
		}
	}
	return level, level > 0
}

func (o outlook) hasSpareAt(level int) bool {
	for key := range o.groups {
		if key.parity == level && level > key.floor {
			return true
		}
	}
	return false
}

// narrowFrom reports whether any stripe at a level or above could be wider.
func (o outlook) narrowFrom(level int) bool {
	for key := range o.groups {
		if key.parity >= level && key.data < o.widest(key.parity) {
			return true
		}
	}
	return false
}

// spareOn reports whether giving back could free room on a disk.
func (o outlook) spareOn(disk disks.ID) bool {
	for _, g := range o.groups {
		if g.spareStored[disk] > 0 {
			return true
		}
	}
	return false
}

// gainAt returns what each disk would gain, or lose, if every stripe were as wide as it can be at a level.
func (o outlook) gainAt(level int) map[disks.ID]int64 {
	gain := map[disks.ID]int64{}
	for key, g := range o.groups {
		parity := max(level, key.floor)
		data := o.widest(parity)
		if parity == key.parity && data <= key.data {
			continue
		}
		var stored int64
		for id, bytes := range g.stored {
			gain[id] += bytes
			stored += bytes
		}
		then := float64(stored) * float64(key.data*(data+parity)) / float64(data*(key.data+key.parity))
		for _, id := range o.disks {
			gain[id] -= int64(then) / int64(len(o.disks))
		}
	}
	return gain
}

// freeAt returns the room for cold data if every stripe were at a level, and the trash empty. It is judged disk by disk.
func (o outlook) freeAt(level int) int64 {
	gain := o.gainAt(level)
	o.trashGain(gain, level)
	return o.store.FreeWith(meta.Class{Tier: meta.Cold}.Protection(o.scheme), gain)
}

// affords reports whether every stripe could be at a level, and leave so much room.
func (o outlook) affords(level int, leaving int64) bool {
	return len(o.disks) > level && o.freeAt(level) >= leaving
}

// levelForNew returns what new videos get: as much as the others have, or are about to be given.
func (o outlook) levelForNew() int {
	level, exists := o.lowest()
	if !exists || level < o.scheme.DeltaParity {
		level = o.scheme.DeltaParity
	}
	for level < o.scheme.Parity && o.affords(level+1, o.high()) {
		level++
	}
	return level
}

// level returns the least that any video has, or if there is none, would get.
func (o outlook) level() int {
	if level, exists := o.lowest(); exists {
		return level
	}
	return o.levelForNew()
}

// action is one kind of step.
type action uint8

const (
	rest action = iota
	// drop takes the last shard from stripes at a level, widen codes those at it or above anew, and raise gives those
	// at it one more.
	drop
	widen
	raise
)

// pressure says who needs room.
type pressure uint8

const (
	background pressure = iota
	// urgent is another program that fills a disk.
	urgent
)

// toFree returns the step that makes room, if room is needed.
func (o outlook) toFree(p pressure) (a action, level int) {
	if p == background && o.space.Free >= o.low() {
		return rest, 0
	}
	highest, hasSpare := o.highest()
	switch lowest, _ := o.lowest(); {
	case !hasSpare && o.narrowFrom(floor):
		return widen, floor
	case !hasSpare:
		return rest, 0
	case p == background && o.space.Free > o.low()/2 && lowest == highest && o.narrowFrom(highest) && o.affords(highest, o.low()):
		// The next drop would lower what the pool survives, and there is time to make the room the slow way.
		return widen, highest
	}
	return drop, highest
}

// toBuy returns the step that leads to more parity, if there is room for one.
func (o outlook) toBuy() (a action, level int) {
	lowest, exists := o.lowest()
	if !exists || lowest >= o.scheme.Parity || len(o.disks) <= lowest+1 {
		return rest, 0
	} else if o.space.Free > o.high() {
		return raise, lowest
	} else if !o.affords(lowest+1, o.low()*3/2) {
		return rest, 0
	}
	// The whole level can be had, which is what the pool's safety depends on. That is worth widening others for.
	if o.space.Free > o.low()*5/4 {
		return raise, lowest
	} else if highest, _ := o.highest(); highest > lowest+1 {
		return drop, highest
	}
	return widen, lowest + 1
}

func (o outlook) buys() bool {
	a, _ := o.toBuy()
	return a != rest
}
