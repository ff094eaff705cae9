package stripe

import (
	"reflect"
	"testing"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/wire"
)

func TestParsePath(t *testing.T) {
	const path = "shards/000001/000001234-00000000000000ff-07"
	if got, ok := ParsePath(path); !ok || got != (Shard{0x1234, 0xff, 7}) {
		t.Errorf("got %+v, %v", got, ok)
	}
	// A sweep deletes only what parses.
	for _, other := range []string{
		"", path + "x", path + " ", "x" + path, "shards/000002/000001234-00000000000000ff-07",
		"shards/000001/000001234-00000000000000FF-07", "shards/000001/000001234-00000000000000ff--1", "shards/1/1234-ff-7",
	} {
		if _, ok := ParsePath(other); ok {
			t.Errorf("%q was taken for a shard", other)
		}
	}
}

func FuzzParsePath(f *testing.F) {
	f.Add("shards/000000/000000001-0000000000000000-00", uint64(1<<64-1), uint64(1<<63), uint8(63))
	f.Fuzz(func(t *testing.T, path string, id, salt uint64, index uint8) {
		if s, ok := ParsePath(path); ok && (s.Path() != path || s.Index < 0) {
			t.Fatalf("%q gives %+v", path, s)
		}
		want := Shard{ID(id), Salt(salt), int(index)}
		if got, ok := ParsePath(want.Path()); !ok || got != want {
			t.Fatalf("%+v comes back as %+v", want, got)
		}
	})
}

func FuzzReadRecord(f *testing.F) {
	f.Add(Record{Length: 1}.Append(nil))
	for _, p := range []Protection{plain, copies, scheme(coder.LRC, coder.Key), scheme(coder.STAR, coder.Delta), scheme(coder.TIP, coder.Key)} {
		spec := p.spec(8)
		f.Add(Record{Length: MaxLength, Salt: 1 << 63, Code: spec, Disks: make([]disks.ID, spec.Shards())}.Append(nil))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		in := wire.NewReader(b)
		rec := ReadRecord(1, in)
		if in.End() != nil {
			return
		}
		if again := ReadRecord(1, wire.NewReader(rec.Append(nil))); !reflect.DeepEqual(rec, again) {
			t.Fatalf("%+v comes back as %+v", rec, again)
		}
		if !rec.Placed() {
			return
		}
		// Whatever is accepted must be safe to work with.
		if shard, _, _ := rec.geometry().locate(rec.Length - 1); shard >= rec.Code.Data || rec.Stored() < rec.Length || NewStore(Options{}).Health(rec).Margin() != -1 {
			t.Fatalf("%+v was accepted", rec)
		}
	})
}
