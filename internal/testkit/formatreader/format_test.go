package formatreader

import (
	"encoding/hex"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func sampleDisks(t testing.TB, code string) []string {
	t.Helper()
	dir := t.TempDir()
	must(t, exec.Command("tar", "-C", dir, "-xJf", "../../../tests/testdata/format1.tar.xz", code).Run())
	disks, err := filepath.Glob(filepath.Join(dir, code, "disk*"))
	must(t, err)
	return disks
}

func TestParityCheckSeesAChangeInAnyShard(t *testing.T) {
	for _, code := range []string{"rs", "lrc", "star", "tip"} {
		p, err := Open(sampleDisks(t, code)...)
		must(t, err)
		for _, k := range p.Keys('s') {
			s, err := p.Stripe(StripeID(keyNumber(k, 0)))
			must(t, err)
			var blocks [][]byte
			for i := range s.Disks {
				shard, err := p.shard(s, i)
				must(t, err)
				blocks = append(blocks, shard[(len(shard)-1)/blockPayload*blockPayload:])
			}
			if !s.parityHolds(blocks) {
				t.Fatalf("%v has wrong parity", s)
			}
			for i, block := range blocks {
				at := i * 7919 % len(block)
				if block[at] ^= 1; s.parityHolds(blocks) {
					t.Errorf("%v passes with a change in shard %d", s, i)
				}
				block[at] ^= 1
			}
		}
	}
}

func TestDamageIsNoticedUnlessACopyIsWhole(t *testing.T) {
	for _, c := range []struct{ files, says string }{
		{"apprfs.label", ""},
		{"apprfs.label*", "label"},
		{"journal/*.checkpoint", ""},
		{"../*/journal/*.checkpoint", "damaged"},
		{"shards/*/*", "header"},
	} {
		disks := sampleDisks(t, "rs")
		paths, err := filepath.Glob(filepath.Join(disks[0], c.files))
		must(t, err)
		for _, path := range paths {
			b, err := os.ReadFile(path)
			must(t, err)
			b[40] ^= 1
			must(t, os.WriteFile(path, b, 0o600))
		}
		p, err := Open(disks...)
		if err == nil {
			err = p.Check()
		}
		if len(paths) == 0 || (err == nil) != (c.says == "") || err != nil && !strings.Contains(err.Error(), c.says) {
			t.Errorf("with %d of %s damaged: %v", len(paths), c.files, err)
		}
	}
}

// The example is that of docs/video.md.
func TestFrameMapExample(t *testing.T) {
	b, err := hex.DecodeString(strings.ReplaceAll("01 e807 d00f 01 01 04 02 026701 0168 01 00 8407 32 8092f401 02"+
		"61 ffafea01 c0b802 c0b802 01 01 00 ac02 00 01 00 07 a502 00 63"+
		"02 fff004 c0b802 00 02 00 ac02 02 14 64 00 04 b801 02 04 02 00 06 5e 00 28 04 06 9e04 00 3b", " ", ""))
	must(t, err)
	want := make([]bool, 2000)
	for _, r := range [][2]int{{1000, 1199}, {1226, 1319}, {1334, 1507}, {1512, 1695}, {1700, 1883}} {
		for i := r[0]; i <= r[1]; i++ {
			want[i-1000] = true
		}
	}
	if got, err := parseFrameMap(b, 1000, 2000); err != nil || !slices.Equal(got, want) {
		t.Errorf("other bytes are delta: %v", err)
	}
}

func TestWhichWritesAHeadAccountsFor(t *testing.T) {
	h := head{epochs: []epoch{{era: 1, id: 10}, {era: 2, id: 20}, {3, 30, true, file{era: 2, id: 20, number: 5, length: 100}}}}
	for w, want := range map[file]bool{
		{}:                                       true,
		{era: 1, id: 10, number: 9, length: 900}: true,
		{era: 2, id: 20, number: 5, length: 100}: true,
		{era: 2, id: 20, number: 5, length: 101}: false,
		{era: 2, id: 21, number: 1, length: 100}: false,
		{era: 3, id: 30, number: 9, length: 900}: true,
	} {
		if h.accountsFor(w) != want {
			t.Errorf("%+v: want %v", w, want)
		}
	}
}

func FuzzRecords(f *testing.F) {
	p, err := Open(sampleDisks(f, "rs")...)
	must(f, err)
	for _, k := range p.keys {
		f.Add(p.values[k][:min(len(p.values[k]), 100)])
	}
	f.Add([]byte("\x01\x00\x20\x00\x01\x00\x00\x02\x00\x01\x00\x00\x01\x00\x01\x01\x00\x10\x01\x04\x01\x00\x04\x10\x00\x00"))
	f.Fuzz(func(t *testing.T, b []byte) {
		p := &Pool{values: map[string][]byte{key('i', 1): b, key('s', 1): b, key('e', 1, 9): b}, keys: []string{key('e', 1, 9)}}
		if extents, err := p.Extents(Inode{Ino: 1, Mapped: 9, Size: 9}); err == nil && extents[0].Start != 0 {
			t.Errorf("%+v leaves a gap", extents)
		}
		if s, err := p.Stripe(1); err == nil && s.shardLength()*int64(s.Data) < s.Length {
			t.Errorf("%v does not hold its bytes", s)
		}
		if isDelta, _ := parseFrameMap(b, 0, 4096); len(isDelta) > 4096 {
			t.Errorf("a window has %d bytes", len(isDelta))
		}
		// Of these, only a panic would be wrong.
		_, _ = p.Inode(1)
		_, _ = parseDeleted(&record{rest: b})
		_, _ = parseHead(b)
		_, _ = parseSegment(b, 0, 0)
		_ = p.applyBatch(b, true)
	})
}
