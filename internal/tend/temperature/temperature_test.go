package temperature_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/apprfs/apprfs/internal/pool/heat"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/tiering"
	"github.com/apprfs/apprfs/internal/tend/temperature"
	"github.com/apprfs/apprfs/internal/testkit/storetest"
)

func TestAMuchUsedFileIsHeatedOnceTheDisksAreAwake(t *testing.T) {
	b, uses, now := storetest.New(t), &heat.Counter{}, time.Now()
	room := int64(1 << 30)
	job := temperature.New(temperature.Parts{
		DB: b.DB, Rules: b.Rules, Queue: tiering.NewQueue(b.Rules), Uses: uses, Scheduler: b.Scheduler, Log: b.Log,
		HotRoom: func() int64 { return room }, MostFiles: 100,
	}, temperature.Options{Now: func() time.Time { return now }})
	job.Start()
	var used meta.Ino
	for i := range 10 {
		used, _ = b.Put(fmt.Sprint(i), storetest.Noise(1, 1000))
	}
	for range 20 {
		now = now.Add(time.Minute)
		uses.Open(heat.ID(used), false).End()
	}
	heated := func(err error) bool {
		b.Must(err)
		n, err := b.DB.Inode(used)
		b.Must(err)
		return n.Flags&meta.Heated != 0
	}
	now = now.Add(temperature.DefaultSlice)
	_, err := job.Step(b.Context())
	asleep := heated(err)
	settled := heated(job.Settle(b.Context()))
	if asleep || !settled {
		t.Errorf("heated while the disks sleep: %v; after a settle: %v", asleep, settled)
	}
}
