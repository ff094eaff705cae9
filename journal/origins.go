package journal

import (
	"slices"

	"github.com/apprfs/apprfs/disks"
)

// scarceFrame is part of the log, but has reached fewer disks than the quorum. Nothing more can be logged until it has
// been copied to others, so it is kept in memory in case those few die first.
type scarceFrame struct {
	// at is its file, with the size that it had before.
	at    file
	bytes []byte
}

// origins are where a disk that is catching up gets its frames.
type origins struct {
	disks  []*disks.Disk
	scarce []scarceFrame
}

func (l *replicatedLog) origins() origins { return origins{l.sources, slices.Clone(l.scarce)} }

// kept returns the frame at an offset of a file, if it is in memory.
func (o origins) kept(id fileID, off int64) []byte {
	for _, frame := range o.scarce {
		if frame.at == (file{id, off}) {
			return frame.bytes
		}
	}
	return nil
}
