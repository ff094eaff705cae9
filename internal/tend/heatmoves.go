package tend

import (
	"errors"
	"slices"
	"time"

	"github.com/apprfs/apprfs/internal/pool/heat"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// heatBatch is how many files one transaction looks at.
const heatBatch = 256

// HeatMoves are the files that were sent to and from the hot tier at one time.
type HeatMoves struct {
	Time        time.Time `json:"time"`
	HeatedFiles int       `json:"heated_files"`
	HeatedBytes int64     `json:"heated_bytes"`
	CooledFiles int       `json:"cooled_files"`
	CooledBytes int64     `json:"cooled_bytes"`
}

// Heat returns the settings in force, and the last few moves, oldest first.
func (t *Tender) Heat() (HeatOptions, []HeatMoves) {
	h := &t.heat
	h.movesMu.Lock()
	defer h.movesMu.Unlock()
	return h.HeatOptions, append([]HeatMoves{}, h.moves...)
}

// planHeat only decides and queues; sorting moves the bytes.
func (t *Tender) planHeat() error {
	p := t.pool
	files, err := t.rankable(t.heat.table.Warm())
	if err != nil || len(files) == 0 {
		return err
	}
	counters, err := view(p, (*meta.Tx).Counters)
	if err != nil {
		return err
	}
	space := heat.Space{Stored: counters.Inline, Room: p.HotRoom()}
	for _, tier := range counters.Tiers {
		space.Stored += tier.Live
	}
	return t.queueMoves(t.heat.planner.Plan(files, space))
}

// coolIfFull has copies give way, without waiting for a slice to end.
func (t *Tender) coolIfFull() error {
	counters, err := view(t.pool, (*meta.Tx).Counters)
	if err != nil || counters.Tiers[meta.Hot].Live == 0 {
		return err
	}
	room := t.pool.HotRoom()
	if room >= 0 {
		return nil
	}
	files, err := t.rankable(nil)
	return errors.Join(err, t.queueMoves(heat.Moves{Cool: heat.GiveWay(files, room)}))
}

// rankable describes the files that are hot or pinned, and those of warm that may become hot.
func (t *Tender) rankable(warm []heat.ID) (files []heat.File, err error) {
	p, ids, unranked := t.pool, warm, map[meta.Flags]int{}
	for from := meta.Ino(0); ; {
		found, err := view(p, func(tx *meta.Tx) (found []*meta.Inode) {
			for _, ino := range tx.HotFiles(from, heatBatch) {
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
			if kind := n.Flags & (meta.Heated | meta.PinnedHot); t.heat.table.Read(heat.ID(n.Ino)).Frequency < heat.Leave {
				if unranked[kind]++; unranked[kind] > heat.MaxMoves+1 {
					continue
				}
			}
			ids = append(ids, heat.ID(n.Ino))
		}
	}
	slices.Sort(ids)
	for batch := range slices.Chunk(slices.Compact(ids), heatBatch) {
		found, err := view(p, func(tx *meta.Tx) (found []heat.File) {
			for _, id := range batch {
				n := tx.Inode(meta.Ino(id))
				if n != nil && (n.Flags&(meta.Heated|meta.PinnedHot) != 0 || n.Data > 0 && p.FollowsHeat(tx, n)) {
					found = append(found, heat.File{
						ID: id, Size: n.Data, Reading: t.heat.table.Read(id),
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

func (t *Tender) queueMoves(moves heat.Moves) error {
	const kept = 10
	h, all := &t.heat, slices.Concat(moves.Cool, moves.Heat)
	if len(all) == 0 {
		return nil
	}
	for batch := range slices.Chunk(all, heatBatch) {
		err := t.pool.Update(func(tx *meta.Tx) error {
			for _, f := range batch {
				if n := tx.Inode(meta.Ino(f.ID)); n != nil && n.Links > 0 {
					t.pool.SetHeated(tx, n, !f.Hot)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	made := HeatMoves{Time: h.Now().UTC(), HeatedFiles: len(moves.Heat), CooledFiles: len(moves.Cool)}
	for _, f := range moves.Heat {
		made.HeatedBytes += f.Size
	}
	for _, f := range moves.Cool {
		made.CooledBytes += f.Size
	}
	h.movesMu.Lock()
	defer h.movesMu.Unlock()
	h.moves = append(h.moves[max(0, len(h.moves)-kept+1):], made)
	return nil
}
