package undelete

import (
	"slices"
	"strings"

	"github.com/apprfs/apprfs/internal/pool/trash"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// newest chooses among the items at or below top, which are oldest first. Each path goes to the inode that had it
// last, so an earlier tree of the same name is not mixed in. It also counts the files that it passes over.
func newest(top string, items []trash.Item) (chosen []trash.Item, older int64) {
	type holder struct {
		ino   meta.Ino
		taken bool
	}
	holders := map[string]holder{}
	for _, item := range slices.Backward(items) {
		claims := claimsOf(top, item)
		superseded := slices.ContainsFunc(claims, func(c claim) bool {
			h, held := holders[c.path]
			return held && (h.ino != c.ino || h.taken && c.path == item.Path)
		})
		if superseded {
			if !item.IsDir {
				older++
			}
			continue
		}
		for _, c := range claims {
			holders[c.path] = holder{c.ino, holders[c.path].taken || c.path == item.Path}
		}
		chosen = append(chosen, item)
	}
	// Newest first, a directory comes before what was in it.
	return chosen, older
}

// claim is an inode that had a path.
type claim struct {
	path string
	ino  meta.Ino
}

// claimsOf returns those of an item and of its directories, from top down.
func claimsOf(top string, item trash.Item) (claims []claim) {
	end := -1
	for _, dir := range item.Dirs {
		end += 1 + strings.IndexByte(item.Path[end+1:], '/')
		if end >= len(top) {
			claims = append(claims, claim{item.Path[:end], dir})
		}
	}
	return append(claims, claim{item.Path, item.Ino})
}
