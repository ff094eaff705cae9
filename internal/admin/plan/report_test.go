package plan

import (
	"encoding/json"
	"fmt"
	"math"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/apprfs/apprfs/coder"
)

func mustPlan(t *testing.T, q Request) *Report {
	t.Helper()
	r, err := New(q)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// appr asks for APPR.kind(k, r, g, h).
func appr(kind coder.Kind, layout coder.Layout, k, r, g, h int) Request {
	return Request{Kind: kind, Layout: &layout, Data: &k, DeltaParity: &r, Parity: new(r + g), Groups: &h, Reliability: 0.99}
}

func spread(disks, parity, deltaParity int, keyShare float64) Request {
	return Request{Kind: coder.RS, Layout: new(coder.Spread), Disks: &disks, Parity: &parity, DeltaParity: &deltaParity, KeyShare: &keyShare}
}

func expect(t *testing.T, what string, got, want, within float64) {
	t.Helper()
	if !(math.Abs(got-want) <= within) {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

func TestCostsAgreeWithTheFormulas(t *testing.T) {
	for _, layout := range []coder.Layout{coder.Even, coder.Uneven} {
		for _, c := range [][4]int{{3, 1, 2, 3}, {4, 2, 1, 3}, {5, 1, 2, 6}, {17, 1, 2, 14}, {10, 1, 2, 23}} {
			r := mustPlan(t, appr(coder.RS, layout, c[0], c[1], c[2], c[3]))
			k, local, g, h := float64(c[0]), float64(c[1]), float64(c[2]), float64(c[3])
			expect(t, "disks", float64(r.Disks), h*(k+local)+g, 0)
			expect(t, "overhead", r.Overhead, ((k+local)*h+g)/(k*h), 1e-12)
			expect(t, "usable disks", r.UsableDisks, k*h, 1e-9)
			expect(t, "write cost", r.WriteCost, 1+local+g/h, 1e-12)
			expect(t, "layout fill", r.LayoutFill, 1, 1e-12)
		}
	}
	expect(t, "TIP's write cost", mustPlan(t, appr(coder.TIP, coder.Even, 5, 1, 2, 6)).WriteCost, 2+2.0/6, 1e-12)
	expect(t, "plain TIP's write cost", mustPlan(t, appr(coder.TIP, coder.Even, 5, 3, 0, 6)).WriteCost, 4, 1e-12)
	expect(t, "plain STAR's write cost", mustPlan(t, appr(coder.STAR, coder.Even, 5, 3, 0, 6)).WriteCost, 6-4.0/5, 1e-12)
}

func TestPublishedSpaceSavings(t *testing.T) {
	for _, c := range []struct {
		k, h          int
		saved, parity float64
	}{{4, 4, 21.4, 1.5}, {4, 6, 23.8, 1.33}, {5, 6, 20.8, 1.33}} {
		r, k := mustPlan(t, appr(coder.RS, coder.Even, c.k, 1, 2, c.h)), float64(c.k)
		expect(t, "space saved", 100*(1-r.Overhead/((k+3)/k)), c.saved, 0.05)
		expect(t, "parities in a stripe", r.Overhead*k-k, c.parity, 0.005)
	}
}

func TestSpreadIsTheDraftsForm(t *testing.T) {
	for _, c := range []struct {
		n, m, r, s, t   int
		overhead, share float64
	}{{8, 2, 6, 1, 1, 1.371, 0.143}, {10, 2, 8, 1, 1, 1.270, 0.111}, {11, 3, 8, 2, 2, 1.467, 0.200}, {10, 2, 6, 2, 2, 1.364, 0.273}} {
		share := float64((c.n-c.m-c.s)*c.t) / float64((c.n-c.m)*c.r-c.s*c.t)
		expect(t, "key share", share, c.share, 0.0005)
		expect(t, "overhead", mustPlan(t, spread(c.n, c.m+c.s, c.m, share)).Overhead, c.overhead, 0.0005)
	}
}

func TestReliabilityAndBaselines(t *testing.T) {
	q := spread(6, 3, 1, 0.2)
	q.Reliability = 0.9
	r := mustPlan(t, q)
	// The chances that exactly 0, 1, 2 and 3 of 6 disks fail.
	upTo1 := 0.531441 + 0.354294
	upTo2 := upTo1 + 0.098415
	upTo3 := upTo2 + 0.01458
	expect(t, "overhead", r.Overhead, 1.36, 1e-12)
	expect(t, "key reliability", r.Reliability.Key, upTo3, 1e-12)
	expect(t, "delta reliability", r.Reliability.Delta, upTo1, 1e-12)
	for i, want := range [][2]float64{{4, upTo3}, {1.2, upTo1}, {1.5, upTo2}, {2, upTo3}} {
		b := r.Baselines[i]
		expect(t, b.Name+" overhead", b.Overhead, want[0], 1e-12)
		expect(t, b.Name+" reliability", b.Reliability.Key, want[1], 1e-12)
	}
}

func TestRecommendations(t *testing.T) {
	for _, c := range []struct {
		disks int
		share float64
		want  string
	}{
		{1, 0.2, "spread --parity 0 --delta-parity 0"}, {3, 0.2, "spread --parity 1 --delta-parity 1"},
		{5, 0.2, "spread --parity 2 --delta-parity 1"}, {8, 0.2, "spread --parity 3 --delta-parity 1"},
		{37, 0.2, "uneven --groups 5"}, {38, 0.25, "uneven --groups 4"}, {20, 0.2, "even --groups 2"},
		{26, 0.2, "even --groups 3"}, {15, 0.2, "spread"},
	} {
		r := mustPlan(t, Request{Kind: coder.RS, Disks: &c.disks, KeyShare: &c.share, Reliability: 0.99})
		if !strings.Contains(r.Flags, "--layout "+c.want) || r.Reason == "" {
			t.Errorf("%d disks, key share %v: got %s (%s), want %s", c.disks, c.share, r.Flags, r.Reason, c.want)
		}
	}
}

func TestLayoutFillFallsAwayFromTheSizedShare(t *testing.T) {
	q := appr(coder.RS, coder.Uneven, 3, 1, 2, 3)
	q.KeyShare = new(2.0 / 3)
	// The key group is full with 3 disks of key data, and so 1.5 of delta: 6 + 2 of 14 disks.
	expect(t, "layout fill", mustPlan(t, q).LayoutFill, 8.0/14, 1e-12)
}

func TestRisksAreNotRoundedAway(t *testing.T) {
	for got, want := range map[string]string{
		percent(1): "100%", percent(0.999999): ">99.99%", percent(0.80219): "80.22%", percent(1e-9): "<0.01%",
		reliability(0.25): "75.00%", reliability(6.8e-7): "99.999932%", reliability(3e-20): "1 - 3.0e-20",
	} {
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestAnyRequestIsRefusedOrSound(t *testing.T) {
	small := rapid.Ptr(rapid.IntRange(0, 5), true)
	rapid.Check(t, func(t *rapid.T) {
		q := Request{
			Kind:   coder.Kind(rapid.IntRange(1, 5).Draw(t, "kind")),
			Layout: rapid.Ptr(rapid.SampledFrom([]coder.Layout{coder.Spread, coder.Even, coder.Uneven}), true).Draw(t, "layout"),
			Groups: small.Draw(t, "groups"), Parity: small.Draw(t, "parity"), DeltaParity: small.Draw(t, "delta parity"),
			KeyShare:    rapid.Ptr(rapid.Float64Range(0, 1), true).Draw(t, "key share"),
			Reliability: rapid.Float64Range(0, 1).Draw(t, "reliability"),
		}
		for _, size := range [][2]*int{{new(rapid.IntRange(1, maxDisks).Draw(t, "disks")), nil}, {nil, new(rapid.IntRange(1, 12).Draw(t, "data"))}} {
			q.Disks, q.Data = size[0], size[1]
			r, err := New(q)
			if err != nil {
				continue
			}
			if or(q.Data, r.Key.Data) != r.Key.Data || or(q.Disks, r.Disks) != r.Disks || or(q.Parity, r.Parity) != r.Parity {
				t.Fatalf("the answer is to another question: %s on %d disks", r.Flags, r.Disks)
			}
			if err := checkOdds(r); err != nil {
				t.Fatal(err)
			}
			if _, err := json.Marshal(r); err != nil { // it refuses NaN and infinity
				t.Fatal(err)
			}
			if err := r.WriteText(new(strings.Builder)); err != nil {
				t.Fatal(err)
			}
		}
	})
}

func checkOdds(r *Report) error {
	last := Chances{1, 1}
	for n, odds := range r.Survival {
		if odds.Key > last.Key+1e-9 || odds.Delta > last.Delta+1e-9 || min(odds.Key, odds.Delta) < 0 ||
			n <= r.Parity && odds.Key != 1 || n <= r.DeltaParity && odds.Delta != 1 {
			return fmt.Errorf("%s on %d disks: %+v after %+v", r.Flags, r.Disks, odds, last)
		}
		last = odds.Chances
	}
	if last != (Chances{}) {
		return fmt.Errorf("%s survives the loss of all disks", r.Flags)
	}
	return nil
}

// BenchmarkLargest plans the pools that take longest.
func BenchmarkLargest(b *testing.B) {
	for name, q := range map[string]Request{
		"rs":          appr(coder.RS, coder.Even, 1, 1, 31, 111),
		"lrc":         appr(coder.LRC, coder.Even, 32, 1, 3, 7),
		"recommended": {Kind: coder.LRC, Disks: new(241), Parity: new(4), KeyShare: new(1.0 / 7)},
	} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if _, err := New(q); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func TestLevelsOfSpareParity(t *testing.T) {
	levels := mustPlan(t, spread(6, 3, 1, 0.2)).Levels
	if len(levels) != 3 {
		t.Fatalf("the levels are %+v", levels)
	}
	for i, disks := range []float64{6 / 2.0 * fullAt, 6 / 1.6 * fullAt, 6 / 1.36} {
		expect(t, "exact through", float64(levels[i].ExactThrough), float64(3-i), 0)
		expect(t, "share of RAID-6", levels[i].OfRAID6, disks/4, 1e-9)
	}
	if levels := mustPlan(t, spread(6, 3, 3, 0.2)).Levels; levels != nil {
		t.Errorf("with nothing to gain, the levels are %+v", levels)
	}
}
