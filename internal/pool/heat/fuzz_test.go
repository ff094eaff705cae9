package heat

import (
	"encoding/binary"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/zeebo/xxh3"
)

func FuzzLoad(f *testing.F) {
	c := newClocked(10)
	c.use(7, 9)
	saved := c.Save(c.now)
	f.Add(saved[:len(saved)-8])
	f.Fuzz(func(t *testing.T, body []byte) {
		c := newClocked(2)
		if c.Load(binary.BigEndian.AppendUint64(slices.Clip(body), xxh3.Hash(body)), c.now) != nil {
			return
		}
		if !c.pass(time.Hour) || c.Len() > 2 {
			t.Fatalf("no slice ended, or the table holds %d files", c.Len())
		}
		for id := range c.entries {
			if f := c.Read(id).Frequency; math.IsNaN(f) || math.IsInf(f, 0) || f < 0 {
				t.Fatalf("a frequency is %v", f)
			}
		}
	})
}
