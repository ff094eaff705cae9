package sketch

import (
	"testing"
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/testkit/storetest"
)

func TestTheBacklogLeavesOutWhatIsReadOrHasFailed(t *testing.T) {
	b := storetest.New(t)
	var videos []meta.Ino
	for _, name := range []string{"begun", "waiting", "failed"} {
		ino, _ := b.Put(name, storetest.Noise(1, 1000))
		videos = append(videos, ino)
	}
	b.Must(b.MoverParts().Scheduler.Room.Update(func(tx *meta.Tx) error {
		for _, ino := range videos {
			tx.SetSketchQueued(ino, true)
		}
		tx.PutSketch(videos[0], &meta.Sketch{End: 1000, Low: meta.Untouched})
		return nil
	}))
	job := New(Parts{Parts: b.MoverParts(), On: true})
	job.setFailure(videos[2], "out of order")
	job.backlog.advance(videos[0], 400, 400, 10*time.Second)
	want := Report{On: true, Waiting: 2, Failed: 1, WaitingBytes: 1600, SecondsLeft: 41}
	if got, err := job.Report(); err != nil || got != want {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
}
