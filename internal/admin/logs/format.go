// Package logs keeps the daemon's log readable and bounded, whatever the users of a pool do. It writes only the log.
package logs

import (
	"fmt"
	"maps"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/internal/admin/text"
)

// maxValue bounds a field, since a path has no limit.
const maxValue = 4096

// Text returns the usual format. Without colours every value is quoted, so a file's name stays text.
func Text() logrus.Formatter {
	return newLimiter(&logrus.TextFormatter{DisableColors: true, FullTimestamp: true})
}

// JSON returns the format with one object a line.
func JSON() logrus.Formatter { return newLimiter(exactJSON{}) }

// exactJSON adds NAME_bytes beside each field that is not UTF-8.
type exactJSON struct{}

func (exactJSON) Format(entry *logrus.Entry) ([]byte, error) {
	exact := *entry
	exact.Data = maps.Clone(entry.Data)
	exact.Message = text.Line(entry.Message)
	for name, value := range entry.Data {
		if bytes := text.Exact(fmt.Sprint(value)); bytes != nil {
			exact.Data[name+"_bytes"] = bytes
		}
	}
	line, err := new(logrus.JSONFormatter).Format(&exact)
	return text.EscapeJSON(line), err
}

// clipped returns a copy of entry with no overlong field.
func clipped(entry *logrus.Entry) *logrus.Entry {
	clip := func(s string) string {
		if len(s) <= maxValue {
			return s
		}
		return s[:maxValue/2] + "..." + s[len(s)-maxValue/2:]
	}
	short := *entry
	short.Message = clip(entry.Message)
	short.Data = logrus.Fields{}
	for name, value := range entry.Data {
		short.Data[name] = value
		if s := fmt.Sprint(value); len(s) > maxValue {
			short.Data[name] = clip(s)
		}
	}
	return &short
}
