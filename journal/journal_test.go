package journal

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
)

// bench is a journal on four fake disks, with a quorum of two.
type bench struct {
	*Journal
	t     *testing.T
	rack  *fakedisk.Rack
	opts  Options
	disks []*disks.Disk
	want  map[string]string
}

var everyDisk = []int{0, 1, 2, 3}

func diskPath(i int) string { return fmt.Sprint("/d", i) }

func newBench(t *testing.T, stateDir string) *bench {
	log := logrus.New()
	log.SetOutput(io.Discard)
	b := &bench{t: t, rack: fakedisk.New(), opts: Options{Log: log, StateDir: stateDir}, want: map[string]string{}}
	for _, i := range everyDisk {
		b.rack.Insert(diskPath(i), 16<<20)
	}
	var err error
	b.Journal, err = Create(b.opts)
	b.must(err)
	b.Replicate(b.attach(everyDisk), 2)
	t.Cleanup(func() { b.close() })
	return b
}

func (b *bench) must(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}

func (b *bench) attach(which []int) []*disks.Disk {
	b.disks = nil
	for _, i := range which {
		d, err := disks.Open(b.rack.Open, diskPath(i), false, disks.DefaultDeadline)
		b.must(err)
		d.ID, b.disks = disks.ID(i), append(b.disks, d)
	}
	return b.disks
}

func (b *bench) close() {
	if b.Journal != nil {
		b.must(b.Close())
		b.Journal = nil
	}
}

func (b *bench) tryOpen(which ...int) error {
	b.close()
	j, err := Open(b.attach(which), b.opts)
	if err == nil {
		b.Journal = j
	}
	return err
}

func (b *bench) open(which ...int) { b.t.Helper(); b.must(b.tryOpen(which...)) }

func (b *bench) openToWrite(which ...int) { b.t.Helper(); b.open(which...); b.Replicate(b.disks, 2) }

func (b *bench) put(key, value string) {
	b.t.Helper()
	b.must(b.Update(func(tx *Tx) error { tx.Put(key, []byte(value)); return nil }))
	b.want[key] = value
}

func (b *bench) commit() {
	b.t.Helper()
	b.must(errors.Join(b.Freeze(func(*Tx) error { return nil }), b.Commit()))
}

func (b *bench) fill(batches int) {
	for i := range batches {
		b.put(fmt.Sprint("key", len(b.want)), strings.Repeat(fmt.Sprint("value", i), 20))
		b.commit()
	}
}

func (b *bench) check() {
	b.t.Helper()
	got := map[string]string{}
	b.must(b.View(func(tx *Tx) error {
		clear(got)
		var order []string
		for key, value := range tx.Scan("", "") {
			if got[key], order = string(value), append(order, key); string(tx.Get(key)) != got[key] {
				return fmt.Errorf("Get and Scan disagree on %q", key)
			}
		}
		if !slices.IsSorted(order) || len(order) != len(got) {
			return fmt.Errorf("keys out of order: %q", order)
		}
		return nil
	}))
	if !maps.Equal(got, b.want) {
		b.t.Fatalf("the journal has %d keys, want %d, or their values differ", len(got), len(b.want))
	}
}

func TestModelOfLayersAndCheckpoints(t *testing.T) {
	b, rng := newBench(t, t.TempDir()), rand.New(rand.NewPCG(1, 2))
	refused := errors.New("refused")
	for i := range 1500 {
		switch key := fmt.Sprint("k", rng.IntN(60)); rng.IntN(12) {
		default:
			b.put(key, strings.Repeat("v", rng.IntN(3)*rng.IntN(2000)))
		case 0, 1, 2:
			b.must(b.Update(func(tx *Tx) error { tx.Delete(key); return nil }))
			delete(b.want, key)
		case 3:
			if err := b.Update(func(tx *Tx) error { tx.Put(key, nil); tx.Delete("k1"); return refused }); !errors.Is(err, refused) {
				t.Fatal(err)
			}
		case 4:
			b.must(b.Freeze(func(*Tx) error { return nil }))
		case 5:
			b.commit()
		}
		if b.check(); i%200 == 100 {
			b.must(b.Checkpoint())
		} else if i%300 == 299 {
			b.commit()
			b.open(rng.IntN(4)) // any one disk has it all
			b.check()
			b.openToWrite(everyDisk...)
		}
	}
}

func TestEachCopyMayBeDamagedElsewhere(t *testing.T) {
	b := newBench(t, "")
	b.fill(3000)
	b.must(b.Checkpoint())
	b.fill(40)
	b.close()
	for _, i := range everyDisk {
		for name, size := range b.rack.Files(diskPath(i)) {
			// A file of one frame cannot be damaged in four places.
			if name != firstPiece && (i < 3 || size > 5000) {
				b.rack.Flip(diskPath(i), name, (size-1)*int64(i)/3)
			}
		}
	}
	b.openToWrite(everyDisk...)
	b.check()
	_, err := b.Scrub()
	b.must(err)
	for _, i := range everyDisk {
		b.open(i)
		if b.check(); b.Standing() == Broken {
			t.Errorf("disk %d was not mended", i)
		}
	}
}

func TestDamageOnEveryCopyIsNotTakenForTheEnd(t *testing.T) {
	b := newBench(t, "")
	b.fill(10)
	b.close()
	for name, size := range b.rack.Files(diskPath(0)) {
		b.rack.Flip(diskPath(0), name, size/2)
	}
	b.openToWrite(0)
	b.put("new", "value")
	if err := errors.Join(b.Freeze(func(*Tx) error { return nil }), b.Commit()); b.Standing() != Broken || err == nil {
		t.Errorf("a journal with a hole has standing %d, and a commit gave %v", b.Standing(), err)
	}
}

func TestStaleDisksAreCaughtUpAndDivergedOnesRefused(t *testing.T) {
	b := newBench(t, "")
	b.fill(3)
	b.openToWrite(0, 1)
	b.fill(3)
	b.openToWrite(2, 3) // changes nothing
	b.openToWrite(everyDisk...)
	b.open(3)
	b.check()

	b.openToWrite(0, 1)
	b.fill(1)
	b.openToWrite(2, 3)
	b.fill(2)
	if err := b.Admit(b.attach([]int{0})[0]); !errors.Is(err, ErrDiverged) {
		t.Errorf("admitting a diverged disk: %v", err)
	}
	if err := b.tryOpen(everyDisk...); !errors.Is(err, ErrDiverged) {
		t.Errorf("opening both halves: %v", err)
	}
}

// Two slow disks miss a batch that the others acknowledge, and then are all that comes up after a power cut.
func TestLaggingDisksNeverRollBackTheOthers(t *testing.T) {
	b := newBench(t, t.TempDir())
	b.fill(2)
	b.Drain()
	resume := make(chan struct{})
	b.rack.SetHook(func(c fakedisk.Call) error {
		if c.Disk >= diskPath(2) {
			<-resume
		}
		return nil
	})
	b.fill(1)
	after := b.rack.Cut(rand.New(rand.NewPCG(0, 0)))
	note, err := os.ReadFile(epochPath(b.opts))
	b.must(err)
	close(resume)
	b.open(2)
	if b.Standing() != Newest {
		t.Error("after a clean stop, any one disk is known to be the newest")
	}
	b.close()

	b.rack = after
	b.must(os.WriteFile(epochPath(b.opts), note, 0o600))
	if b.openToWrite(2, 3); b.Standing() == Newest {
		t.Error("disks that make no part of some quorum are taken as the newest")
	}
	b.Force()
	b.fill(1)
	if err := b.tryOpen(everyDisk...); !errors.Is(err, ErrDiverged) {
		t.Errorf("the disks with the acknowledged batch were not refused: %v", err)
	}
	if b.open(0, 1); b.Standing() != Outdated {
		t.Errorf("the disks that were left behind have standing %d", b.Standing())
	}
}

func flipEvery(t *testing.T, path string, stride int) {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	for off := len(data) / 3; off < len(data)/2 && err == nil; off += stride {
		_, err = f.WriteAt([]byte{data[off] ^ 4}, int64(off))
	}
	if err = errors.Join(err, f.Close()); err != nil {
		t.Fatal(err)
	}
}

func TestDamagedIndexIsRebuilt(t *testing.T) {
	for _, when := range []string{"closed", "open"} {
		b := newBench(t, t.TempDir())
		b.fill(500)
		if b.close(); when == "open" {
			b.openToWrite(everyDisk...)
		}
		tables, err := filepath.Glob(filepath.Join(indexDir(b.opts), "*.sst"))
		if b.must(err); len(tables) == 0 {
			t.Fatal("the index has no table")
		}
		flipEvery(t, tables[0], 997)
		if when == "closed" {
			b.openToWrite(everyDisk...)
		}
		// A checkpoint must never spread the damage to the disks.
		b.must(b.Checkpoint())
		b.check()
		b.opts.StateDir = ""
		b.open(1)
		b.check()
	}
}

func TestStateDirectoryMayBeDeletedWhileInUse(t *testing.T) {
	b := newBench(t, filepath.Join(t.TempDir(), "state"))
	b.fill(5)
	b.must(os.RemoveAll(b.opts.StateDir))
	b.fill(5)
	b.check()
	b.must(os.RemoveAll(b.opts.StateDir))
	b.open(everyDisk...)
	b.check()
}

func TestFullStateDirectoryCostsNoCommit(t *testing.T) {
	if testing.Short() {
		t.Skip("it needs root")
	}
	for _, memory := range []int64{0, 64 << 20} {
		dir := t.TempDir()
		if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=64m"); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) }) // removing the directory fails otherwise
		b := newBench(t, dir)
		b.Journal.opts.Memory = memory
		b.fill(5)
		b.must(os.WriteFile(filepath.Join(dir, "filler"), make([]byte, 60<<20), 0o600))
		b.fill(2)
		b.must(b.Update(func(tx *Tx) error { tx.Delete("key5"); return nil }))
		delete(b.want, "key5")
		b.commit()
		if lagging := errors.Is(b.Lagging(), syscall.ENOSPC); lagging != (memory == 0) {
			t.Errorf("with %d bytes of memory, Lagging is %v", memory, b.Lagging())
		}
		before := b.Size()
		if b.commit(); b.Size() != before {
			t.Error("a commit with nothing new was logged")
		}
		b.check()
		b.must(os.Remove(filepath.Join(dir, "filler")))
		if b.fill(1); b.Lagging() != nil {
			t.Error("the index did not catch up once it had room")
		}
		if rebuilt, err := b.Verify(); rebuilt || err != nil {
			t.Errorf("the index does not add up: %v", err)
		}
		b.opts.StateDir = ""
		b.open(0)
		b.check()
	}
}

func FuzzRecords(f *testing.F) {
	tip := file{fileID{epoch{1, 2}, 3, true}, 4}
	f.Add(head{totals{1, 2}, tip, []stint{{epoch{1, 2}, true, tip}}, []file{tip}}.append(nil))
	f.Add(batch{totals{1, 2}, []change{{"a", []byte("b")}, {"c", nil}}}.append(nil))
	f.Add([]byte(fileID{Epoch: epoch{1, 2}, Number: 3}.base()))
	f.Fuzz(func(t *testing.T, data []byte) {
		if h, err := parseHead(data); err == nil {
			if again, err := parseHead(h.append(nil)); err != nil || fmt.Sprint(again) != fmt.Sprint(h) {
				t.Errorf("%v came back as %v, %v", h, again, err)
			}
		}
		if b, err := parseBatch(data); err == nil {
			if again, err := parseBatch(b.append(nil)); err != nil || fmt.Sprint(again) != fmt.Sprint(b) {
				t.Errorf("%v came back as %v, %v", b, again, err)
			}
		}
		if id, ok := parseSegmentName(string(data)); ok && id.base() != string(data) {
			t.Errorf("%q came back as %q", data, id.base())
		}
	})
}

// Whatever follows a segment's valid frames, they are read and nothing else is.
func FuzzSegmentTail(f *testing.F) {
	id := fileID{Epoch: epoch{1, 2}, Number: 1}
	first := newFrame(file{ID: id}, head{history: []stint{{epoch: id.Epoch}}}.append)
	f.Add(first)
	f.Add([]byte(frameMagic + "\xff\xff\xff\xff12345678"))
	f.Fuzz(func(t *testing.T, tail []byte) {
		b := &bench{t: t, rack: fakedisk.New()}
		b.rack.Insert(diskPath(0), 1<<30)
		b.must(b.attach([]int{0})[0].Write(id.path(), func(w disks.Writer) error { return w.Write(slices.Concat(first, tail)) }))
		if found, usable := readBranch(b.disks, id); !usable || found.segment.Size != int64(len(first)) || found.holes != 0 {
			t.Errorf("read %+v", found)
		}
	})
}
