package spare

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

// widener codes narrow stripes anew. Job.mu guards it.
type widener struct {
	cursor stripe.ID
	// A search at fruitlessLevel last found nothing to do in this state.
	fruitless      state
	fruitlessLevel int
}

// step widens some stripes at a level or above. It leaves them alone while a disk is missing, since that may return.
func (w *widener) step(ctx context.Context, j *Job, level int) (progress bool, err error) {
	// Sets free room only after several steps.
	for began, more := time.Now(), true; more && err == nil && time.Since(began) < stepTime; progress = progress || more {
		more, err = j.parts.Sets.Widen(ctx)
	}
	if progress || err != nil {
		return progress, err
	}
	o := j.outlook()
	if j.diskMissing() || j.stateOf(o) == w.fruitless && level == w.fruitlessLevel {
		return false, nil
	}
	for _, relieving := range []bool{true, false} {
		plan := func(s meta.Stripe, rooms diskRooms) (stripe.Claim, bool) {
			harmless := slices.Contains(s.Disks, rooms.fullest()) || !relieving && rooms.keepWorkspace(s)
			if !j.parts.Rules.MayHaveSpare(s) || s.Code.Parity < level || !harmless {
				return stripe.Claim{}, false
			}
			return claimToWiden(&j.parts, s, o.widest(s.Code.Parity), rooms)
		}
		if progress, err = w.widenSome(ctx, &j.parts, plan); progress || err != nil {
			return progress, err
		}
	}
	w.fruitless = j.stateOf(j.outlook())
	w.fruitlessLevel = level
	return false, nil
}

// WidenOthers is for a writer who has run out of room. While parity is being given back, one disk or another is full for
// a moment, and stripes of other tiers come out narrow. It widens some, and reports whether it did.
func (j *Job) WidenOthers(ctx context.Context) (progress bool, err error) {
	if !j.on() || j.diskMissing() {
		return false, nil
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	o := j.outlook()
	return j.widener.widenSome(ctx, &j.parts, func(s meta.Stripe, rooms diskRooms) (stripe.Claim, bool) {
		if s.Code.Kind != coder.RS || s.Sparse() || s.Code.Parity != j.parts.Rules.Tolerance(s.Class) || s.Class.Tier == meta.Hot ||
			!rooms.keepWorkspace(s) {
			return stripe.Claim{}, false
		}
		return claimToWiden(&j.parts, s, o.widest(s.Code.Parity), rooms)
	})
}

// claimToWiden returns the claim under which a stripe comes out as wide as there is room for, if that is a gain.
func claimToWiden(parts *Parts, s meta.Stripe, widest int, rooms diskRooms) (claim stripe.Claim, gains bool) {
	if !s.Placed() || s.IsSet() || s.Code.Data >= widest || parts.Store.Health(s.Record).Margin() < 0 {
		return claim, false
	}
	for data := widest; data > s.Code.Data; data-- {
		claim = stripe.Claim{Depth: stripe.Workspace, Overhead: float64(data+s.Code.Parity) / float64(data), Strict: true}
		if rooms.gainFromWidening(s, data) && parts.Store.Fits(parts.Rules.AtLevel(s.Class, s.Code.Parity), s.Length, claim) {
			return claim, true
		}
	}
	return claim, false
}

// widenPlan says whether a stripe is to be widened while the disks have so much room, and how.
type widenPlan func(meta.Stripe, diskRooms) (stripe.Claim, bool)

func (w *widener) widenSome(ctx context.Context, parts *Parts, plan widenPlan) (progress bool, err error) {
	rooms := diskRooms(parts.Store.Rooms())
	found, err := search(ctx, parts.DB, &w.cursor, func(s meta.Stripe) bool {
		_, wanted := plan(s, rooms)
		return wanted
	})
	began := time.Now()
	for _, s := range found {
		if err != nil || progress && time.Since(began) > stepTime {
			break
		} else if claim, wanted := plan(s, parts.Store.Rooms()); wanted {
			var done bool
			done, err = recode(parts, s, s.Code.Parity, claim)
			progress = progress || done
		}
	}
	return progress, err
}

// diskRooms is what Store.Rooms returns.
type diskRooms map[disks.ID]disks.Usage

func (r diskRooms) allRoomy() bool {
	for _, room := range r {
		if !schedule.IsRoomy(room) {
			return false
		}
	}
	return true
}

func (r diskRooms) fullest() (fullest disks.ID) {
	least := int64(math.MaxInt64)
	for id, room := range r {
		if room.Free < least || room.Free == least && id < fullest {
			fullest, least = id, room.Free
		}
	}
	return fullest
}

// keepWorkspace reports whether the fullest disk still has its workspace once a stripe is wider. One that lacks that
// disk takes room there, and frees none.
func (r diskRooms) keepWorkspace(s meta.Stripe) bool {
	fullest := r.fullest()
	return slices.Contains(s.Disks, fullest) || r[fullest].Free > s.ShardSize()
}

// gainFromWidening reports whether a stripe with so many data shards would take less of the room that is short. On
// disks of mixed sizes it may not: a narrow stripe that lies mostly on the large ones is best left there.
func (r diskRooms) gainFromWidening(s meta.Stripe, data int) bool {
	smallest := int64(math.MaxInt64)
	for _, room := range r {
		smallest = min(smallest, room.Total)
	}
	var short, shortNow int
	for id, room := range r {
		if schedule.IsRoomy(room) && room.Total > smallest*5/4 {
			continue
		}
		short++
		if slices.Contains(s.Disks, id) {
			shortNow++
		}
	}
	// A wide stripe has its shards on the roomy disks, if it does not need all.
	shortThen := max(0, data+s.Code.Parity-(len(r)-short))
	return shortThen*s.Code.Data < shortNow*data
}
