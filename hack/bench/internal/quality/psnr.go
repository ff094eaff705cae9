package quality

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
	"github.com/apprfs/apprfs/internal/video/restore/damage"
)

type plan struct {
	singles      int
	gops, sketch bool
}

var columns = []string{
	"Sketch, %", "1%: frozen", "1%: restored", "1%: unreferenced", "1%: referenced", "1%: dependent",
	"GOPs: frozen", "GOPs: restored", "GOPs: gain", "GOPs: median frame",
}

func (b bench) quality(ctx context.Context, paths []string, p plan) error {
	rig.Header(append([]string{"Clip"}, columns...)...)
	all := make([][]float64, len(columns))
	var failures []error
	for _, path := range paths {
		name := filepath.Base(path)
		s, err := b.open(path)
		if err != nil {
			fmt.Printf("| %s | left out: %v |\n", name, err)
			continue
		}
		row, err := b.measure(ctx, s, p)
		if err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", name, err))
			continue
		}
		printRow(name, row)
		// A picture that never changes is as good frozen, and says nothing about restoring.
		if slices.Contains(row, math.Inf(1)) {
			continue
		}
		for i, v := range row {
			if !math.IsNaN(v) {
				all[i] = append(all[i], v)
			}
		}
	}
	var medians []float64
	for _, values := range all {
		medians = append(medians, rig.Median(values))
	}
	printRow("**median**", medians)
	return errors.Join(failures...)
}

func printRow(name string, row []float64) {
	fmt.Printf("| %s |", name)
	for _, v := range row {
		fmt.Print(strings.NewReplacer("NaN", "-", "+Inf", "exact").Replace(fmt.Sprintf(" %.1f |", v)))
	}
	fmt.Println()
}

// tally holds the squared errors of frames.
type tally struct {
	frozen, restored         []float64 // the lost ones
	unreferenced, referenced []float64 // the same, by kind
	dependent                []float64 // those not lost, but decoded after a lost reference of their GOP
}

func (b bench) measure(ctx context.Context, s *subject, p plan) ([]float64, error) {
	if p.sketch {
		if err := b.sketch(ctx, s); err != nil {
			return nil, err
		}
	}
	track, frames := s.mainTrack()
	shown, err := showingOrder(ctx, s.original, track, frames)
	if err != nil {
		return nil, err
	}
	trial := func(lose []damage.Frame, t *tally) error {
		if err := s.lose(lose); err != nil {
			return err
		}
		if err := b.restore(ctx, s); err != nil {
			return err
		}
		return t.add(s, track, shown, frames, lose)
	}
	var single, gops tally
	for seed := range p.singles {
		if err := trial(pickSingly(frames, len(shown), uint64(seed)), &single); err != nil {
			return nil, err
		}
	}
	if p.gops {
		if err := trial(frames, &gops); err != nil {
			return nil, err
		}
	}
	db := damage.PSNR
	return []float64{
		100 * float64(len(s.sketch)) / float64(len(s.Data)),
		db(single.frozen), db(single.restored), db(single.unreferenced), db(single.referenced), db(single.dependent),
		db(gops.frozen), db(gops.restored), db(gops.restored) - db(gops.frozen), db([]float64{rig.Median(gops.restored)}),
	}, nil
}

// mainTrack returns the track with the most delta bytes, and its delta frames.
func (s *subject) mainTrack() (track int, frames []damage.Frame) {
	sizes := map[int]int{}
	for _, f := range s.Delta {
		for _, u := range f.Units {
			sizes[f.Track] += u.Len
			if sizes[f.Track] > sizes[track] {
				track = f.Track
			}
		}
	}
	return track, slices.DeleteFunc(slices.Clone(s.Delta), func(f damage.Frame) bool { return f.Track != track })
}

// pickSingly draws 1% of total frames, at least one: one from each of as many equal stretches, of whatever kind.
func pickSingly(frames []damage.Frame, total int, seed uint64) (picked []damage.Frame) {
	random := rand.New(rand.NewPCG(seed, uint64(total)))
	count := max((total+50)/100, 1)
	for i := range count {
		from, to := i*len(frames)/count, (i+1)*len(frames)/count
		picked = append(picked, frames[from+random.IntN(max(to-from-1, 1))])
	}
	return picked
}

// showingOrder lists where in the file each frame's packet is, in the order they are shown. It sets each of the
// delta frames' Index to the same.
func showingOrder(ctx context.Context, path string, track int, delta []damage.Frame) ([]int64, error) {
	out, err := exec.CommandContext(ctx, "ffprobe", "-v", "error", "-select_streams", fmt.Sprintf("V:%d", track),
		"-show_entries", "packet=pos:frame=pkt_pos", "-of", "json", path).Output()
	if err != nil {
		return nil, fmt.Errorf("ffprobe: %w", err)
	}
	var report struct {
		Items []struct {
			Type      string
			Pos       int64 `json:"pos,string"`
			PacketPos int64 `json:"pkt_pos,string"`
		} `json:"packets_and_frames"`
	}
	if err := json.Unmarshal(out, &report); err != nil {
		return nil, err
	}
	var shown, packets []int64
	for _, item := range report.Items {
		if item.Type == "packet" {
			packets = append(packets, item.Pos)
		} else {
			shown = append(shown, item.PacketPos)
		}
	}
	if len(shown) < 2 || shown[0] == shown[1] {
		return nil, errors.New("ffprobe does not say which packet each frame came from")
	}
	for i, f := range delta {
		after, _ := slices.BinarySearch(packets, f.Start()+1)
		delta[i].Index = packets[max(after-1, 0)]
	}
	return shown, nil
}

func (t *tally) add(s *subject, track int, shown []int64, frames, lose []damage.Frame) error {
	lost, spoilt := map[int64]damage.Frame{}, map[int64]bool{}
	for _, f := range lose {
		lost[f.Index] = f
	}
	brokenGOP := -1
	for _, f := range frames {
		spoilt[f.Index] = f.GOP == brokenGOP
		if lost[f.Index].Reference {
			brokenGOP = f.GOP
		}
	}
	var held damage.Luma // the last exact frame
	n := 0
	return damage.Compare(s.original, s.restored, track, func(original, restored damage.Luma) {
		index := shown[n]
		n++
		f, isLost := lost[index]
		if !isLost {
			if spoilt[index] {
				t.dependent = append(t.dependent, original.MSE(restored))
			} else {
				held = original
			}
			return
		}
		if held == nil {
			return // An edit list hides its key frame, so there is nothing to freeze on.
		}
		e := original.MSE(restored)
		t.frozen = append(t.frozen, original.MSE(held))
		t.restored = append(t.restored, e)
		if f.Reference {
			t.referenced = append(t.referenced, e)
		} else {
			t.unreferenced = append(t.unreferenced, e)
		}
	})
}
