package packing

import (
	"cmp"
	"slices"
	"sort"

	"github.com/apprfs/apprfs/disks"
)

// rack holds the members on one disk that have no new set yet.
type rack struct {
	disk disks.ID
	// lists has them by their group's need, the longest first, and bytes adds up each list.
	lists [needs][]*member
	bytes [needs]int64
	// robbed counts those whose group has given others.
	robbed int
	// These hold for the row that is being filled. fresh is the weight of the fresh members, and crowded says
	// that the disk has too many members to miss a row.
	fresh   int64
	crowded bool
}

func (r *rack) add(m *member) {
	r.lists[m.of.Need] = append(r.lists[m.of.Need], m)
	r.bytes[m.of.Need] += m.Length
}

func (r *rack) sort() {
	for _, list := range r.lists {
		slices.SortStableFunc(list, func(a, b *member) int { return cmp.Compare(b.size, a.size) })
	}
}

func (r *rack) remove(m *member) {
	need := m.of.Need
	at := r.find(need, m.size)
	at += slices.Index(r.lists[need][at:], m)
	r.lists[need] = slices.Delete(r.lists[need], at, at+1)
	r.bytes[need] -= m.Length
	r.robbed--
}

// find returns the place of the first member that is no longer than size.
func (r *rack) find(need Need, size int64) int {
	list := r.lists[need]
	return sort.Search(len(list), func(i int) bool { return list[i].size <= size })
}

// nearest returns a member of like length, if there is one.
func (r *rack) nearest(need Need, size int64) *member {
	list, at := r.lists[need], r.find(need, size)
	if at < len(list) && isAlike(list[at].size, size) {
		return list[at]
	} else if at > 0 && isAlike(list[at-1].size, size) {
		return list[at-1]
	}
	return nil
}

// shorter returns the longest member that is no longer than size, from the most urgent list up to least that has one.
func (r *rack) shorter(size int64, least Need) *member {
	for need := Fresh; need <= least; need++ {
		if at := r.find(need, size); at < len(r.lists[need]) {
			return r.lists[need][at]
		}
	}
	return nil
}

func (r *rack) total() (bytes int64) {
	for _, b := range r.bytes {
		bytes += b
	}
	return bytes
}
