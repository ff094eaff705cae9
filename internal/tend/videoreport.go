package tend

import (
	"cmp"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/video/restore"
)

func (t *Tender) describeVideo(ino meta.Ino, info *pool.Info) {
	v := &t.video
	v.mu.Lock()
	failure := v.unsketched[ino]
	v.mu.Unlock()
	missing := t.missingTools()
	if s := info.Sketch; s.State == pool.Waiting {
		switch {
		case failure != "":
			s.State, s.Reason = pool.Failed, failure
		case !t.opts.Video.Sketch:
			s.State, s.Reason = pool.Omitted, "the pool is mounted with --sketch off"
		case info.State == pool.Approximate || info.State == pool.Lost:
			s.State, s.Reason = pool.Omitted, "the video was damaged before its sketch was finished"
		default:
			s.Reason = missing
		}
		if s.State == pool.Omitted && s.Bytes > 0 {
			s.Reason = "it may be incomplete: " + s.Reason
		}
	}
	if info.State != pool.Approximate {
		return
	}
	info.RestoredCopy = &pool.CopyInfo{State: pool.Waiting, Reason: missing}
	if _, ok := t.Restored(ino); ok {
		*info.RestoredCopy = pool.CopyInfo{State: pool.Ready}
	} else if why := v.cache.failure(ino); why != "" {
		*info.RestoredCopy = pool.CopyInfo{State: pool.Failed, Reason: why}
	} else if v.cache.limit == 0 {
		*info.RestoredCopy = pool.CopyInfo{State: pool.Omitted, Reason: "the pool is mounted with --restore-cache 0"}
	}
}

// missingTools says what keeps ffmpeg from being used, without running it.
func (t *Tender) missingTools() string {
	t.video.mu.Lock()
	defer t.video.mu.Unlock()
	if err := cmp.Or(restore.Installed(), t.video.missing); err != nil {
		return err.Error()
	}
	return ""
}

// VideoReport is the state of sketching and restoring.
type VideoReport struct {
	Sketches SketchReport  `json:"sketches"`
	Restored RestoreReport `json:"restored"`
	// Missing says why ffmpeg cannot be used.
	Missing string `json:"missing,omitempty"`
}

// SketchReport counts sketches. Their bytes are part of the key tier's.
type SketchReport struct {
	On      bool  `json:"on"`
	Videos  int64 `json:"videos"`
	Bytes   int64 `json:"bytes"`
	Waiting int64 `json:"waiting"`
	Failed  int64 `json:"failed"`
}

// RestoreReport counts the restored copies in the cache.
type RestoreReport struct {
	Videos     int64 `json:"videos"`
	Bytes      int64 `json:"bytes"`
	LimitBytes int64 `json:"limit_bytes"`
	Waiting    int64 `json:"waiting"`
	Failed     int64 `json:"failed"`
}

// VideoReport touches no disk.
func (t *Tender) VideoReport() (VideoReport, error) {
	v := &t.video
	report := VideoReport{Restored: v.cache.report(), Missing: t.missingTools()}
	v.mu.Lock()
	defer v.mu.Unlock()
	err := t.pool.DB.View(func(tx *meta.Tx) error {
		totals := tx.SketchTotals()
		s := SketchReport{On: t.opts.Video.Sketch, Videos: totals.Videos, Bytes: totals.Bytes}
		for ino := range v.unsketched {
			if tx.SketchDue(ino) {
				s.Failed++
			}
		}
		s.Waiting = totals.Due - s.Failed
		report.Sketches = s
		return nil
	})
	return report, err
}
