package plan

import (
	"fmt"
	"math"
	"slices"

	"github.com/apprfs/apprfs/coder"
)

// Report is the planner's answer. Scripts rely on its JSON names.
type Report struct {
	Pool
	Disks           int     `json:"disks"`
	DiskBytes       uint64  `json:"disk_bytes,omitempty"`
	KeyShare        float64 `json:"key_share"`
	DiskReliability float64 `json:"disk_reliability"`
	// IdealGroups is the h that the key share calls for, whether or not the disks divide into it.
	IdealGroups int `json:"ideal_groups"`
	// Reason says why the planner chose this layout; it is empty if the user did.
	Reason       string     `json:"recommendation,omitempty"`
	Alternatives []Pool     `json:"alternatives"`
	Baselines    []Baseline `json:"baselines"`
	// Levels are what spare parity gives, the safest first. Only the code rs in the layout spread has it.
	Levels []Level `json:"levels,omitempty"`
	Scan   *Survey `json:"scan,omitempty"`
}

// Figures are what any way of storing data on the disks costs and survives.
type Figures struct {
	Overhead    float64 `json:"overhead"` // bytes stored for each byte
	UsableDisks float64 `json:"usable_disks"`
	UsableBytes float64 `json:"usable_bytes,omitempty"`
	WriteCost   float64 `json:"write_cost"`
	Survival    []Odds  `json:"survival"` // for 0 failed disks up to all
	// Loss is the chance of losing data when each disk fails by itself and none is replaced.
	Loss Chances `json:"loss"`
	// Reliability is 1 - Loss, which is too near 1 to show small losses.
	Reliability Chances `json:"reliability"`
}

// Chances holds a probability for each role.
type Chances struct {
	Key   float64 `json:"key"`
	Delta float64 `json:"delta"`
}

// Odds are the chances that all data of a role survives a number of failed disks.
type Odds struct {
	Failed int `json:"failed"`
	Chances
}

// Baseline is a conventional way to use the same disks.
type Baseline struct {
	Name string `json:"name"`
	Figures
}

// Pool is one way for apprfs to use the disks.
type Pool struct {
	Code        coder.Kind   `json:"code"`
	Layout      coder.Layout `json:"layout"`
	Groups      int          `json:"groups"`
	Parity      int          `json:"parity"`
	DeltaParity int          `json:"delta_parity"`
	Flags       string       `json:"flags"`
	Key         Stripes      `json:"key_stripes"`
	Delta       Stripes      `json:"delta_stripes"`
	// LayoutFill is how full the pool is when the first disk would fill if all
	// stripes kept to their places. It is below 1 when the key share is not 1/h.
	LayoutFill float64 `json:"layout_fill"`
	Figures
}

// Stripes describes the stripes of one role.
type Stripes struct {
	Code   string `json:"code"`
	Data   int    `json:"data"`
	Parity int    `json:"parity"`
	// Places lists the sets of disks, numbered from 1, that a stripe may take. Empty means any.
	Places [][]int `json:"places,omitempty"`
}

// New answers q. Every error is a fault in the request.
func New(q Request) (*Report, error) {
	if err := q.check(); err != nil {
		return nil, err
	}
	scheme, disks, err := q.resolve()
	if err != nil {
		return nil, err
	}
	r := &Report{
		Disks: disks, DiskBytes: q.DiskSize, KeyShare: q.keyShare(), DiskReliability: q.Reliability,
		IdealGroups: idealGroups(q.keyShare()), Scan: q.Scan, Alternatives: []Pool{},
	}
	r.Pool = r.pool(scheme)
	if q.Layout == nil && q.Groups == nil && q.Data == nil {
		r.recommend(q, scheme)
	}
	r.Levels = r.levels(scheme)
	r.Baselines = r.baselines(scheme.Parity)
	return r, nil
}

// stripeSpec returns the code that the pool gives a stripe of that role.
func stripeSpec(s coder.Scheme, role coder.Role, disks int) coder.Spec {
	if shapes := s.Shapes(role, disks); shapes != nil {
		return shapes[0].Spec
	}
	return s.Spec(role, disks)
}

func (r *Report) pool(s coder.Scheme) Pool {
	p := r.costs(s)
	p.Figures = r.figures(p.Overhead, p.WriteCost, s.Survival(coder.Key, r.Disks), s.Survival(coder.Delta, r.Disks))
	return p
}

// costs is pool without the odds, which take longer.
func (r *Report) costs(s coder.Scheme) Pool {
	p := Pool{
		Code: s.Kind, Layout: s.Layout, Groups: s.Groups, Parity: s.Parity, DeltaParity: s.DeltaParity,
		Flags: s.Flags(), LayoutFill: 1,
	}
	load := make([]float64, r.Disks) // bytes on each disk for one byte of files
	describe := func(role coder.Role, share float64) Stripes {
		spec, shapes := stripeSpec(s, role, r.Disks), s.Shapes(role, r.Disks)
		p.Overhead += share * float64(spec.Shards()) / float64(spec.Data)
		p.WriteCost += share * spec.WriteCost()
		stripes := Stripes{Code: spec.String(), Data: spec.Data, Parity: spec.Parity}
		for _, shape := range shapes {
			var place []int
			for _, slot := range shape.Slots {
				place = append(place, slot+1)
				load[slot] += share / float64(len(shapes)*spec.Data)
			}
			stripes.Places = append(stripes.Places, place)
		}
		return stripes
	}
	p.Key, p.Delta = describe(coder.Key, r.KeyShare), describe(coder.Delta, 1-r.KeyShare)
	if s.Layout != coder.Spread {
		p.LayoutFill = min(1, p.Overhead/float64(r.Disks)/slices.Max(load))
	}
	return p
}

// baselines returns those that fit on the disks. RAID stripes span them all;
// copies are as many as key data needs, and lie on any disks.
func (r *Report) baselines(parity int) []Baseline {
	found := []Baseline{}
	add := func(name string, data, tolerance int) {
		if tolerance >= r.Disks {
			return
		}
		odds := make([]float64, r.Disks+1)
		for n := range tolerance + 1 {
			odds[n] = 1
		}
		overhead := float64(data+tolerance) / float64(data)
		found = append(found, Baseline{name, r.figures(overhead, float64(1+tolerance), odds, odds)})
	}
	copies := max(parity, 1) + 1
	add(fmt.Sprintf("%d copies", copies), 1, copies-1)
	for i, name := range []string{"RAID-5", "RAID-6", "triple parity"} {
		add(name, r.Disks-(i+1), i+1)
	}
	return found
}

func (r *Report) figures(overhead, writeCost float64, key, delta []float64) Figures {
	f := Figures{Overhead: overhead, WriteCost: writeCost, UsableDisks: float64(r.Disks) / overhead}
	f.UsableBytes = math.Floor(f.UsableDisks * float64(r.DiskBytes))
	ways := 1.0 // to choose n disks
	for n := range key {
		f.Survival = append(f.Survival, Odds{n, Chances{key[n], delta[n]}})
		chance := ways * math.Pow(1-r.DiskReliability, float64(n)) * math.Pow(r.DiskReliability, float64(r.Disks-n))
		f.Loss.Key = min(1, f.Loss.Key+chance*(1-key[n]))
		f.Loss.Delta = min(1, f.Loss.Delta+chance*(1-delta[n]))
		ways *= float64(r.Disks-n) / float64(n+1)
	}
	f.Reliability = Chances{1 - f.Loss.Key, 1 - f.Loss.Delta}
	return f
}
