//go:build linux && !isal

package codes

import (
	"errors"

	"github.com/apprfs/apprfs/coder"
)

const isalVersion = ""

func isalJob(coder.Spec, int) (job, error) {
	return nil, errors.New("built without ISA-L: install libisal-dev, and run with -tags isal")
}
