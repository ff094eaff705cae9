package heat

import (
	"slices"
	"testing"
	"time"
)

func TestABeatNamesTheOpenFilesThatWereSilent(t *testing.T) {
	var c Counter
	c.Start(Counting{Table: NewTable(time.Hour, 100, time.Now()), Now: time.Now})
	busy, closed := c.Open(1, false), c.Open(3, true)
	c.Open(2, false)
	first := c.Beat()
	busy.At(0)
	closed.End()
	if second := c.Beat(); len(first) > 0 || !slices.Equal(second, []ID{2}) {
		t.Errorf("silent in the first beat: %v; in the second: %v", first, second)
	}
	if c.Read(2).Uses != 1 || c.Read(3).Uses != 0 {
		t.Errorf("an open counts as %d uses, and a creation as %d", c.Read(2).Uses, c.Read(3).Uses)
	}
}
