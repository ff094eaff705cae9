package pool

import (
	"errors"

	"github.com/apprfs/apprfs/internal/pool/writeback"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/video/playback"
)

// Limits, which docs/limits.md repeats for users.
const (
	MaxName      = 255
	MaxTarget    = 4095
	MaxLinks     = 65000
	MaxSize      = meta.MaxSize
	MaxXattrName = 255
	MaxXattr     = 64 << 10
	// MaxXattrList is all that listxattr can return.
	MaxXattrList = 64 << 10
)

// Reasons why an operation is refused.
var (
	ErrNotFound     = errors.New("no such file or directory")
	ErrStale        = meta.ErrStale
	ErrExists       = errors.New("the name exists")
	ErrNotDir       = errors.New("not a directory")
	ErrIsDir        = meta.ErrIsDir
	ErrNotEmpty     = errors.New("the directory is not empty")
	ErrNameTooLong  = errors.New("the name is too long")
	ErrTooManyLinks = errors.New("too many links")
	ErrTooBig       = errors.New("the file would be too large")
	ErrInvalid      = meta.ErrInvalid
	ErrNoXattr      = errors.New("no such attribute")
	ErrXattrTooBig  = errors.New("the attribute is too large")
	ErrNoData       = errors.New("no data or hole past that offset")
	ErrNotPermitted = errors.New("only the owner or root may do that")
	ErrReadOnly     = writeback.ErrReadOnly
	ErrConcealed    = playback.ErrConcealed
	ErrFull         = stripe.ErrFull
	ErrLost         = stripe.ErrLost
)
