package temperature

import (
	"errors"
	"slices"
	"time"

	"github.com/apprfs/apprfs/internal/pool/heat"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// fileBatch is how many files one transaction looks at.
const fileBatch = 256

// Moves are the files that were sent to and from the hot tier at one time.
type Moves struct {
	Time        time.Time `json:"time"`
	HeatedFiles int       `json:"heated_files"`
	HeatedBytes int64     `json:"heated_bytes"`
	CooledFiles int       `json:"cooled_files"`
	CooledBytes int64     `json:"cooled_bytes"`
}

// Report returns the settings in force, and the last few moves, oldest first.
func (j *Job) Report() (Options, []Moves) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.opts, append([]Moves{}, j.moves...)
}

// plan only decides and queues.
func (j *Job) plan() error {
	files, err := j.rankable(j.table.Warm())
	if err != nil || len(files) == 0 {
		return err
	}
	counters, err := meta.Read(j.parts.DB, (*meta.Tx).Counters)
	if err != nil {
		return err
	}
	space := heat.Space{Stored: counters.Inline, Room: j.parts.HotRoom()}
	for _, tier := range counters.Tiers {
		space.Stored += tier.Live
	}
	return j.queueMoves(j.planner.Plan(files, space))
}

// CoolIfFull has copies give way, without waiting for a slice to end.
func (j *Job) CoolIfFull() error {
	counters, err := meta.Read(j.parts.DB, (*meta.Tx).Counters)
	if err != nil || counters.Tiers[meta.Hot].Live == 0 {
		return err
	}
	room := j.parts.HotRoom()
	if room >= 0 {
		return nil
	}
	files, err := j.rankable(nil)
	return errors.Join(err, j.queueMoves(heat.Moves{Cool: heat.GiveWay(files, room)}))
}

// rankable describes the files that are hot or pinned, and those of warm that may become hot.
func (j *Job) rankable(warm []heat.ID) (files []heat.File, err error) {
	ids, unranked := warm, map[meta.Flags]int{}
	for from := meta.Ino(0); ; {
		found, err := meta.Read(j.parts.DB, func(tx *meta.Tx) (found []*meta.Inode) {
			for _, ino := range tx.HotFiles(from, fileBatch) {
				found = append(found, tx.NeedInode(ino))
			}
			return found
		})
		if err != nil {
			return nil, err
		} else if len(found) == 0 {
			break
		}
		for _, n := range found {
			from = n.Ino + 1
			// Of the files that are not in use there may be any number. One more than a slice can move is enough.
			if kind := n.Flags & (meta.Heated | meta.PinnedHot); j.table.Read(heat.ID(n.Ino)).Frequency < heat.Leave {
				unranked[kind]++
				if unranked[kind] > heat.MaxMoves+1 {
					continue
				}
			}
			ids = append(ids, heat.ID(n.Ino))
		}
	}
	slices.Sort(ids)
	for batch := range slices.Chunk(slices.Compact(ids), fileBatch) {
		found, err := meta.Read(j.parts.DB, func(tx *meta.Tx) (found []heat.File) {
			for _, id := range batch {
				n := tx.Inode(meta.Ino(id))
				if n != nil && (n.Flags&(meta.Heated|meta.PinnedHot) != 0 || n.Data > 0 && j.parts.Rules.FollowsHeat(tx, n)) {
					found = append(found, heat.File{
						ID: id, Size: n.Data, Reading: j.table.Read(id),
						Hot: n.Flags&meta.Heated != 0, Pinned: n.Flags&meta.PinnedHot != 0,
					})
				}
			}
			return found
		})
		if err != nil {
			return nil, err
		}
		files = append(files, found...)
	}
	return files, nil
}

func (j *Job) queueMoves(moves heat.Moves) error {
	const kept = 10
	all := slices.Concat(moves.Cool, moves.Heat)
	if len(all) == 0 {
		return nil
	}
	for batch := range slices.Chunk(all, fileBatch) {
		err := j.parts.Scheduler.Room.Update(func(tx *meta.Tx) error {
			for _, f := range batch {
				if n := tx.Inode(meta.Ino(f.ID)); n != nil && n.Links > 0 {
					j.parts.Queue.SetHeated(tx, n, !f.Hot)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	made := Moves{Time: j.opts.Now().UTC(), HeatedFiles: len(moves.Heat), CooledFiles: len(moves.Cool)}
	for _, f := range moves.Heat {
		made.HeatedBytes += f.Size
	}
	for _, f := range moves.Cool {
		made.CooledBytes += f.Size
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.moves = append(j.moves[max(0, len(j.moves)-kept+1):], made)
	return nil
}
