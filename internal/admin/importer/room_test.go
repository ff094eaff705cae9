package importer

import "testing"

func TestTheDriveWithLeastRoomGoesFirstWhileAnyIsShort(t *testing.T) {
	tight, near, roomy, outside := &drive{size: 1000}, &drive{size: 1000}, &drive{size: 1000}, &drive{size: 1000}
	r := newRoom(nil, true, func() {})
	r.drives = map[*drive]*driveRoom{tight: {free: 100}, near: {free: 120}, roomy: {free: 500}}
	want := func(when string, turns ...bool) {
		t.Helper()
		for i, d := range []*drive{tight, near, roomy, outside} {
			if r.hasTurn(d) != turns[i] {
				t.Errorf("%s: drive %d has its turn: %v", when, i, !turns[i])
			}
		}
	}
	want("at first", true, true, false, false)
	r.book(claim{drive: tight, bytes: 45, files: 1, frees: 60}, 1)
	want("with a file on its way", false, true, false, false)
	if !r.fits(claim{bytes: 5, files: 1}) || r.fits(claim{bytes: 6, files: 1}) {
		t.Error("what is pending is not held to half the least room")
	}
	r.finished(near)
	r.drives[tight].free = 300
	want("with room everywhere", true, true, true, true)
}

func FuzzEnding(f *testing.F) {
	f.Add([]byte("755 1 2 -3 4"))
	f.Add([]byte("17777 1 2 3 4"))
	f.Fuzz(func(t *testing.T, b []byte) {
		if e, ok := parseEnding(b); ok && (e.mode > permissionBits || string(e.encode()) != string(b)) {
			t.Errorf("%q is read as %+v", b, e)
		}
	})
}
