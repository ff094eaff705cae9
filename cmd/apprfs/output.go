package main

import (
	"encoding/json"
	"io"

	"github.com/dustin/go-humanize"

	"github.com/apprfs/apprfs/internal/admin/monitor"
)

// printJSON writes one line.
func printJSON[T any](w io.Writer, value T) error {
	out := json.NewEncoder(w)
	out.SetEscapeHTML(false)
	return out.Encode(value)
}

// printable quotes a name that could break a line or drive a terminal.
func printable(name string) string { return monitor.Printable(name) }

func bytesText(n int64) string { return humanize.IBytes(uint64(max(0, n))) }
