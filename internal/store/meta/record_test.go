package meta

import (
	"encoding/hex"
	"errors"
	"io"
	"math"
	"reflect"
	"syscall"
	"testing"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/wire"
	"github.com/apprfs/apprfs/journal"
)

// samples are one record of each form, with the bytes that docs/format.md gives for it.
var samples = map[string][]byte{
	"a48302e8076401000003030302000400060008000105" + "00": (&Inode{
		Mode: syscall.S_IFREG | 0o644, UID: 1000, GID: 100, Links: 1, Size: 3, Mapped: 3, Data: 3,
		Atime: Time{Sec: 1}, Mtime: Time{Sec: 2}, Ctime: Time{Sec: 3}, Btime: Time{Sec: 4}, Home: Link{Root, 5},
	}).append(nil),
	"000a":                 Extent{Kind: Hole, Len: 10}.append(nil),
	"010a0709":             Extent{Kind: Plain, Len: 10, Data: Piece{7, 9, 10}}.append(nil),
	"0202026869":           Extent{Kind: Inline, Len: 2, Bytes: []byte("hi")}.append(nil),
	"030a0701060802070003": Extent{Kind: Split, Len: 10, Data: Piece{7, 1, 6}, Delta: Piece{8, 2, 7}, Window: Window{0, 10, 3}}.append(nil),
	"0200000a001403090102000b0c0d": Stripe{Class: Class{Tier: Delta}, Live: 10, Record: stripe.Record{
		Length: 20, Salt: 9, Code: coder.Spec{Kind: coder.RS, Data: 2, Parity: 1}, Disks: []disks.ID{11, 12, 13},
	}}.append(nil),
	"090b00020103": encodeFlaws([]stripe.Flaw{{Salt: 9, Disk: 11, Blocks: []int{1, 3}}}),
}

func TestRecordsKeepTheirBytes(t *testing.T) {
	for want, got := range samples {
		if hex.EncodeToString(got) != want {
			t.Errorf("a record is %x, want %s", got, want)
		}
	}
}

// survives checks that whatever read accepts is written back as the same value.
func survives[T any](t *testing.T, data []byte, read func(*wire.Reader) T, write func(T) []byte) {
	r := wire.NewReader(data)
	if value := read(r); r.End() == nil {
		r = wire.NewReader(write(value))
		if again := read(r); r.End() != nil || !reflect.DeepEqual(value, again) {
			t.Errorf("%+v came back as %+v", value, again)
		}
	}
}

func FuzzRecords(f *testing.F) {
	for _, b := range samples {
		f.Add(b)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		survives(t, data, func(r *wire.Reader) *Inode { return readInode(2, r) }, func(n *Inode) []byte { return n.append(nil) })
		survives(t, data, func(r *wire.Reader) Extent { return readExtent(10, r) }, func(e Extent) []byte { return e.append(nil) })
		survives(t, data, func(r *wire.Reader) Stripe { return readStripe(2, r) }, func(s Stripe) []byte { return s.append(nil) })
		survives(t, data, readCounters, func(c Counters) []byte { return c.append(nil) })
		survives(t, data, readFlaws, encodeFlaws)
		survives(t, data, func(r *wire.Reader) TrashEntry { return readTrashEntry(TrashID{}, r) }, func(e TrashEntry) []byte { return e.append(nil) })
		// These are written in place by their setters; reading them must not panic.
		readEntry(FirstCookie, wire.NewReader(data))
		readJob(2, wire.NewReader(data))
		readVideo(wire.NewReader(data))
		readTrashHold(wire.NewReader(data))
		readTrashTotals(wire.NewReader(data))
	})
}

func TestMissingExtentIsNoHole(t *testing.T) {
	log := logrus.New()
	log.SetOutput(io.Discard)
	j, err := journal.Create(journal.Options{Log: log})
	if err != nil {
		t.Fatal(err)
	}
	db, err := Create(j, Config{Code: coder.RS}, Inode{Mode: syscall.S_IFDIR})
	n := &Inode{Mode: syscall.S_IFREG}
	err = errors.Join(err, db.Update(func(tx *Tx) error {
		tx.NewInode(n)
		for off := range int64(3) {
			tx.Map(n, Extent{Off: off, Len: 1, Kind: Inline, Bytes: []byte{1}})
		}
		tx.kv.Delete(extentKey(n.Ino, 2))
		return nil
	}))
	if err != nil {
		t.Fatal(err)
	}
	err = db.View(func(tx *Tx) error {
		for e := range tx.Extents(n, 0, math.MaxInt64) {
			if e.Off > 0 {
				t.Errorf("the scan went past the gap to %+v", e)
			}
		}
		return nil
	})
	if !errors.Is(errors.Join(err, db.Close()), journal.ErrCorrupt) {
		t.Errorf("reading across the gap gave %v", err)
	}
}
