package pooltest

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/pool/fileinfo"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
)

// films repeats a clip of about 300 kB in each of the containers named.
func films(t *testing.T, repeats int, names ...string) map[string][]byte {
	t.Helper()
	source := clips.Make(t, clips.Spec{Name: "a.mkv", Seconds: 2, Video: clips.H264 + " -b:v 1200k", Audio: clips.AC3})
	dir, args := t.TempDir(), []string{"-stream_loop", fmt.Sprint(repeats - 1), "-i", source}
	for _, name := range names {
		options := map[string]string{
			"first.mp4": "-movflags +faststart", "fragments.mp4": "-movflags +frag_keyframe+delay_moov",
		}[name]
		args = slices.Concat(args, strings.Fields("-c copy "+options), []string{filepath.Join(dir, name)})
	}
	clips.FFmpeg(t, args...)
	made := map[string][]byte{}
	for _, name := range names {
		made[name] = clips.Read(t, filepath.Join(dir, name))
	}
	return made
}

// traffic counts the bytes that are written to the disks, and those that are read from shards.
type traffic struct{ written, read atomic.Int64 }

func countTraffic(r *Rig) *traffic {
	var n traffic
	r.Rack.SetHook(func(call fakedisk.Call) error {
		if call.Op == fakedisk.Write {
			n.written.Add(int64(call.Bytes))
		} else if call.Op == fakedisk.Read && strings.HasPrefix(call.Name, stripe.Dir) {
			n.read.Add(int64(call.Bytes))
		}
		return nil
	})
	return &n
}

// pour writes data[from:to] as cp would, and calls after with the offset reached by each write.
func pour(r *Rig, name string, data []byte, from, to int, after func(at int)) meta.Ino {
	r.T.Helper()
	n, err := r.Make(name, syscall.S_IFREG|0o644)
	r.Must(err)
	for at := from; at < to; {
		took, err := r.Pool.WriteAt(n.Ino, data[at:min(at+128<<10, to)], int64(at), 0)
		r.Must(err)
		if at += took; after != nil {
			after(at)
		}
	}
	return n.Ino
}

func tierBytes(info fileinfo.Info, tier string) (n int64) {
	for _, in := range info.Tiers {
		if in.Name == tier {
			n += in.Bytes
		}
	}
	return n
}

func scan(r *Rig, data []byte) *classify.Map {
	m, err := classify.Scan(bytes.NewReader(data), int64(len(data)), nil)
	r.Must(err)
	return m
}

// wantDue fails unless a settled file is exact, and has just the delta bytes that a scan of it finds.
func wantDue(r *Rig, name string, data []byte) {
	r.T.Helper()
	r.WantExact(name, data)
	m, info := scan(r, data), r.Info(name)
	var stored []classify.Span
	r.Must(r.Pool.Files.Walk(r.Ino(name), 0, pool.MaxSize, func(l meta.Located) error {
		if l.Kind != meta.Split {
			return nil
		}
		frames, err := r.Pool.Joiner.FrameMap(l)
		if err != nil {
			return err
		}
		for _, s := range frames.Delta() {
			if last := len(stored) - 1; last >= 0 && stored[last].End() == s.Off {
				stored[last].Len += s.Len
			} else {
				stored = append(stored, s)
			}
		}
		return nil
	}))
	if due := m.Window(classify.Span{Len: int64(len(data))}).Delta(); !slices.Equal(stored, due) {
		r.T.Fatalf("%s has %d runs of delta bytes where %d are due: %+v", name, len(stored), len(due), info)
	}
	if info.Pending || info.Frames != m.Frames || info.Container != m.Container || m.Container != "" && info.Reason != m.Reason ||
		m.Reason != "" && tierBytes(info, "key") > 0 {
		r.T.Fatalf("%s has %d frames and the reason %q, but is described as %+v", name, m.Frames, m.Reason, info)
	}
}

func TestVideoIsWrittenOnce(t *testing.T) {
	t.Parallel()
	videos := films(t, 40, "a.mkv", "a.ts", "a.m2ts", "fragments.mp4", "first.mp4", "a.h264")
	clip := clips.Make(t, clips.Spec{Name: "a.webm", Seconds: 2, Video: clips.VP8 + " -b:v 1200k", Audio: clips.Opus})
	long := filepath.Join(t.TempDir(), "long.webm")
	clips.FFmpeg(t, "-stream_loop", "39", "-i", clip, "-c", "copy", long)
	videos["a.webm"] = clips.Read(t, long)
	ways := map[string]func(r *Rig, data []byte){
		"cp": func(r *Rig, data []byte) { r.Pool.Ingest.Closed(pour(r, "film", data, 0, len(data), nil)) },
		"rsync": func(r *Rig, data []byte) {
			r.Pool.Ingest.Closed(pour(r, ".film.Xy12", data, 0, len(data), nil))
			r.Must(r.Pool.Rename(meta.Root, ".film.Xy12", meta.Root, "film", pool.Replace))
		},
		"sized first, synced and never closed": func(r *Rig, data []byte) {
			_, err := r.Pool.SetAttr(pour(r, "film", data, 0, 0, nil), pool.Change{Size: new(int64(len(data)))})
			r.Must(err)
			pour(r, "film", data, 0, len(data), func(at int) {
				if at%(3<<20) == 0 {
					r.Must(r.Pool.Commit())
				}
			})
		},
	}
	for name, data := range videos {
		for way, write := range ways {
			t.Run(name+"/"+way, func(t *testing.T) {
				r := New(t, 6, 64<<20).Open()
				before, n := r.Rack.Used(), countTraffic(r)
				write(r, data)
				r.Settle()
				if stored := r.Rack.Used() - before; n.written.Load() > stored*11/10 || stored > int64(len(data))*15/10 {
					t.Errorf("%d bytes were written to store a film of %d in %d", n.written.Load(), len(data), stored)
				}
				if n.read.Load() > int64(len(data))/10 {
					t.Errorf("%d bytes of %d were read back", n.read.Load(), len(data))
				}
				r.Reopen()
				wantDue(r, "film", data)
			})
		}
	}
}

func TestVideoIsNotReadBackBesideAnotherWriter(t *testing.T) {
	t.Parallel()
	data := films(t, 20, "a.mkv")["a.mkv"]
	other, r := Noise(1, 3*len(data)), New(t, 6, 64<<20).Open()
	n, done := countTraffic(r), 0
	r.Pool.Ingest.Closed(pour(r, "film", data, 0, len(data), func(at int) {
		pour(r, "other", other, done, 3*at, nil)
		done = 3 * at
	}))
	if r.Settle(); n.read.Load() > 0 {
		t.Errorf("%d bytes were read back", n.read.Load())
	}
	wantDue(r, "film", data)
	r.WantExact("other", other)
}

func TestVideoIsExactWhileItStreamsIn(t *testing.T) {
	t.Parallel()
	data := films(t, 10, "a.ts")["a.ts"]
	r := New(t, 6, 16<<20).Open()
	ino := pour(r, "film", data, 0, 1000, nil)
	var reached atomic.Int64
	reached.Store(1000)
	failed := make(chan error)
	go func() {
		var err error
		for end, got := int64(0), make([]byte, 1<<20); err == nil && end < int64(len(data)); {
			end = reached.Load()
			want := data[max(0, end-int64(len(got))):end]
			if _, err = r.Pool.ReadAt(ino, got[:len(want)], end-int64(len(want))); err == nil && !bytes.Equal(got[:len(want)], want) {
				err = fmt.Errorf("the bytes before %d differ", end)
			}
		}
		failed <- err
	}()
	pour(r, "film", data, 1000, len(data), func(at int) {
		reached.Store(int64(at))
		r.WantExact("film", data[:at])
	})
	r.Must(<-failed)
	if info := r.Info("film"); tierBytes(info, "delta") < info.Size/2 {
		t.Errorf("it was not split on its way in: %+v", info)
	}
}

func TestStreamThatChangesGetsWhatItIsDue(t *testing.T) {
	t.Parallel()
	videos := films(t, 10, "a.mkv", "first.mp4", "fragments.mp4", "a.ts")
	// Each change comes when two thirds have been written, and returns what the file is to hold.
	type edit func(r *Rig, ino meta.Ino, data []byte, at int) []byte
	overwrite := func(where func(at int) int, n int) edit {
		return func(r *Rig, _ meta.Ino, data []byte, at int) []byte {
			data = overlay(data, where(at), Noise(1, n))
			pour(r, "film", data, where(at), where(at)+n, nil)
			pour(r, "film", data, at, len(data), nil)
			return data
		}
	}
	edits := map[string]edit{
		"header":  overwrite(func(int) int { return 0 }, 300),
		"middle":  overwrite(func(at int) int { return at / 2 }, 40_000),
		"last":    overwrite(func(at int) int { return at - 100 }, 100),
		"stopped": func(_ *Rig, _ meta.Ino, data []byte, at int) []byte { return data[:at] },
		"other bytes follow": func(r *Rig, _ meta.Ino, data []byte, at int) []byte {
			data = slices.Concat(data[:at], Noise(2, len(data)-at))
			pour(r, "film", data, at, len(data), nil)
			return data
		},
		"an archive follows": func(r *Rig, _ meta.Ino, data []byte, at int) []byte {
			data = slices.Concat(data, []byte("PK\x03\x04"), Noise(3, 1<<20))
			pour(r, "film", data, at, len(data), nil)
			return data
		},
		"truncated": func(r *Rig, ino meta.Ino, data []byte, at int) []byte {
			_, err := r.Pool.SetAttr(ino, pool.Change{Size: new(int64(at / 2))})
			r.Must(err)
			return data[:at/2]
		},
		"hole": func(r *Rig, ino meta.Ino, data []byte, at int) []byte {
			r.Must(r.Pool.Zero(ino, 1<<20, 1<<16, false))
			pour(r, "film", data, at, len(data), nil)
			return overlay(data, 1<<20, make([]byte, 1<<16))
		},
		"replaced": func(r *Rig, _ meta.Ino, data []byte, _ int) []byte {
			r.Write("film", Noise(4, len(data)))
			return Noise(4, len(data))
		},
	}
	for name, data := range videos {
		for what, change := range edits {
			t.Run(name+"/"+what, func(t *testing.T) {
				r, at := New(t, 6, 16<<20).Open(), len(data)*2/3
				ino := pour(r, "film", data, 0, at, nil)
				if info := r.Info("film"); tierBytes(info, "delta") == 0 {
					t.Fatalf("it was not split on its way in: %+v", info)
				}
				want := change(r, ino, data, at)
				r.Pool.Ingest.Closed(ino)
				r.Settle()
				wantDue(r, "film", want)
			})
		}
	}
}

func TestMuxerThatSeeksBackCostsOneWindow(t *testing.T) {
	t.Parallel()
	data := films(t, 80, "a.mkv")["a.mkv"]
	r := New(t, 6, 32<<20).Open()
	before, n := r.Rack.Used(), countTraffic(r)
	pour(r, "film", data, 0, len(data), nil)
	r.Pool.Ingest.Closed(pour(r, "film", data, 40, 300, nil))
	r.Settle()
	// The first window and the last are written again, and what shared their stripes.
	if stored := r.Rack.Used() - before; n.written.Load() > stored*13/10 {
		t.Errorf("%d bytes were written to store %d", n.written.Load(), stored)
	}
	wantDue(r, "film", data)
}

func TestPausedRecordingGoesOnBeingSplit(t *testing.T) {
	t.Parallel()
	for name, data := range films(t, 20, "a.mkv", "fragments.mp4") {
		r := New(t, 6, 16<<20).Open()
		third := len(data) / 3
		r.Pool.Ingest.Closed(pour(r, name, data, 0, third, nil))
		pour(r, name, data, third, 2*third, nil)
		r.Must(r.Pool.Ingest.RecordProgress(r.Ino(name)))
		if info := r.Info(name); tierBytes(info, "cold") > 100_000 || info.Frames < 600 {
			t.Errorf("%s, opened again: %+v", name, info)
		}
		r.Settle()
		r.Reopen()
		pour(r, name, data, 2*third, len(data), nil)
		if info := r.Info(name); tierBytes(info, "cold") > info.Size/10 {
			t.Errorf("%s, after a new mount: %+v", name, info)
		}
		r.Settle()
		wantDue(r, name, data)
	}
}

func TestPoliciesHoldFromTheFirstByte(t *testing.T) {
	t.Parallel()
	data := films(t, 10, "a.mkv")["a.mkv"]
	for text, want := range map[string][]fileinfo.TierInfo{
		"exact":                   {{Name: "cold", Parity: 3}},
		"key=1000000-2000000":     {{Name: "cold", Parity: 3}},
		"parity=4,delta-parity=2": {{Name: "key", Parity: 4}, {Name: "delta", Parity: 2}},
	} {
		r := New(t, 6, 32<<20).Open()
		ino := pour(r, "film", data, 0, 0, nil)
		r.Must(r.Pool.SetPolicy(ino, 0, text, 0))
		r.Settle()
		r.Pool.Ingest.Closed(pour(r, "film", data, 0, len(data), nil))
		r.Must(r.Pool.Commit())
		if got := r.Info("film").Tiers; !slices.EqualFunc(got, want, func(a, b fileinfo.TierInfo) bool { return a.Name == b.Name && a.Parity == b.Parity }) {
			t.Errorf("under %s it is first stored as %+v", text, got)
		}
	}

	r := New(t, 6, 16<<20).Open()
	r.Must(r.Pool.SetPolicy(pour(r, "film", data, 0, len(data)/2, nil), 0, "exact", 0))
	split := tierBytes(r.Info("film"), "delta")
	r.Pool.Ingest.Closed(pour(r, "film", data, len(data)/2, len(data), nil))
	if now := tierBytes(r.Info("film"), "delta"); split == 0 || now != split {
		t.Errorf("the delta tier went from %d to %d bytes after the policy became exact", split, now)
	}
	if r.Settle(); tierBytes(r.Info("film"), "cold") != int64(len(data)) {
		t.Errorf("it is still split: %+v", r.Info("film"))
	}
}

func TestPowerCutWhileVideoStreamsIn(t *testing.T) {
	Long(t)
	t.Parallel()
	rng := rand.New(rand.NewPCG(6, 6))
	for name, data := range films(t, 4, "a.ts", "first.mp4") {
		r := New(t, workloadDisks, 8<<20).Open()
		pour(r, videoName, data, 0, 0, nil)
		r.Must(r.Pool.Commit())
		var synced atomic.Int64
		promised := func() promise { return promise{states: []files{{videoName: data[:synced.Load()]}}} }
		moments := record(r.Rack, promised, func() {
			r.Pool.Ingest.Closed(pour(r, videoName, data, 0, len(data), func(at int) {
				if at%(512<<10) == 0 {
					r.Must(r.Pool.Commit())
					synced.Store(int64(at))
				}
			}))
			r.Settle()
		})
		due, wasSplit := scan(r, data).Window(classify.Span{Len: int64(len(data))}), false
		for i, m := range moments {
			after := r.On(m.rack.Cut(rng))
			putBack := pullSome(after, []int{parity, 1}[i%2], rng)
			after.Options.ReadOnly = true
			got, err := after.Open().Read(videoName)
			if err != nil || len(got) < len(m.promise.states[0][videoName]) {
				t.Fatalf("%s, cut %d before %+v: %d bytes are left (error: %v)", name, i, m.call, len(got), err)
			}
			// Only frames that are not key frames may differ, and only beyond their parity.
			if info := after.Info(videoName); info.State == content.Approximate && i%2 == 0 {
				wasSplit = wasSplit || len(got) < len(data)
				for _, g := range due.Layout().Groups {
					for _, f := range g.Frames {
						if f.End() <= int64(len(got)) {
							copy(got[f.Start():], data[f.Start():f.End()])
						}
					}
				}
			}
			if !bytes.Equal(got, data[:len(got)]) {
				t.Fatalf("%s, cut %d before %+v: it is not what was written", name, i, m.call)
			}
			if after.Abandon(); i%8 == 0 && len(got) > 0 {
				putBack()
				after.Options.ReadOnly = false
				after.Open().Settle()
				wantDue(after, videoName, got)
				wantTidy(after)
				after.Close()
			}
		}
		if !wasSplit {
			t.Errorf("%s: no cut found it partly written and split", name)
		}
	}
}

func TestManyVideosAtOnceFallBackToCold(t *testing.T) {
	t.Parallel()
	const videos = 30
	data := films(t, 2, "a.mkv")["a.mkv"]
	r := New(t, 6, 64<<20)
	r.Options.Memory = pool.MinMemory
	r.Open()
	for at := 0; at < len(data); at += 1 << 16 {
		for i := range videos {
			pour(r, fmt.Sprint(i), data, at, min(len(data), at+1<<16), nil)
		}
	}
	split := 0
	for i := range videos {
		if r.Pool.Ingest.Closed(r.Ino(fmt.Sprint(i))); tierBytes(r.Info(fmt.Sprint(i)), "cold") == 0 {
			split++
		}
	}
	if split < 8 || split == videos {
		t.Errorf("%d of %d videos were split on their way in", split, videos)
	}
	r.Settle()
	for i := range videos {
		wantDue(r, fmt.Sprint(i), data)
	}
}
