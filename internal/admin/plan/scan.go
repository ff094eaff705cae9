package plan

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"github.com/apprfs/apprfs/classify"
)

// Survey is what a pool would make of a directory tree.
type Survey struct {
	Videos        int     `json:"videos"`
	VideoBytes    int64   `json:"video_bytes"`
	DeltaBytes    int64   `json:"delta_bytes"`
	VideoKeyShare float64 `json:"video_key_share"`
	// Others are the files that would not be split, and so keep full parity.
	Others     int     `json:"other_files"`
	OtherBytes int64   `json:"other_bytes"`
	KeyShare   float64 `json:"key_share"` // of videos and other files together
	Unreadable int     `json:"unreadable"`
	FirstError string  `json:"first_error,omitempty"` // quoted, as a name may be any bytes
}

// Scan classifies every regular file under root, following no link but root
// itself. What cannot be read is counted and left out.
func Scan(ctx context.Context, root string) (*Survey, error) {
	resolved, err := filepath.EvalSymlinks(root)
	if err != nil {
		return nil, fmt.Errorf("scan %q: %w", root, err)
	}
	s := new(Survey)
	err = filepath.WalkDir(resolved, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			err = s.add(path)
		}
		if err != nil {
			s.Unreadable++
			if s.Unreadable == 1 {
				s.FirstError = strconv.Quote(err.Error())
			}
		}
		return ctx.Err()
	})
	switch {
	case err != nil:
		return nil, fmt.Errorf("scan %q: %w", root, err)
	case s.Videos == 0 && s.Unreadable > 0:
		return nil, fmt.Errorf("found no video under %q, and could not read all of it: %s", root, s.FirstError)
	case s.Videos == 0:
		return nil, fmt.Errorf("found no video that apprfs can split under %q; scan another directory, or give --key-share (1 for no video)", root)
	}
	s.VideoKeyShare = 1 - float64(s.DeltaBytes)/float64(s.VideoBytes)
	s.KeyShare = 1 - float64(s.DeltaBytes)/float64(s.VideoBytes+s.OtherBytes)
	return s, nil
}

func (s *Survey) add(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }() // it was only read
	info, err := f.Stat()
	if err != nil {
		return err
	}
	m, err := classify.Scan(f, info.Size(), nil)
	switch {
	case err != nil:
		return fmt.Errorf("%s: %w", path, err)
	case m.Reason != "":
		s.Others++
		s.OtherBytes += info.Size()
	default:
		s.Videos++
		s.VideoBytes += info.Size()
		s.DeltaBytes += m.DeltaBytes
	}
	return nil
}
