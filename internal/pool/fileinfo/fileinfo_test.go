package fileinfo_test

import (
	"testing"

	"github.com/apprfs/apprfs/internal/pool/fileinfo"
	"github.com/apprfs/apprfs/internal/pool/heat"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/testkit/storetest"
)

func TestAVideosTiersAddUpToItsSize(t *testing.T) {
	b, video := storetest.New(t), clips.Small(t, "mp4")
	ino, _, delta := b.PutVideo("film", video)
	d := fileinfo.New(fileinfo.Parts{
		DB: b.DB, Store: b.Store, Rules: b.Rules, Files: b.Files, Memory: storetest.NoMemory{}, Heat: new(heat.Counter).Read,
	})
	d.Extend(func(_ meta.Ino, info *fileinfo.Info) { info.Sketch.Reason = "extended" })
	b.Lose(delta, 2)
	info, err := d.Describe(ino, false)
	b.Must(err)
	key := fileinfo.TierInfo{Name: "key", Bytes: int64(len(video)) - delta.Length, Parity: 3}
	rest := fileinfo.TierInfo{Name: "delta", Bytes: delta.Length, Parity: 1}
	if len(info.Tiers) != 2 || info.Tiers[0] != key || info.Tiers[1] != rest {
		t.Errorf("the tiers are %+v", info.Tiers)
	}
	if info.Class != "video" || info.State != content.Approximate || info.Sketch.Reason != "extended" {
		t.Errorf("%+v", info)
	}
}
