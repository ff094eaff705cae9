package main

import (
	"io"

	"github.com/dustin/go-humanize"

	"github.com/apprfs/apprfs/internal/admin/text"
)

// printJSON writes one line.
func printJSON[T any](w io.Writer, value T) error {
	line, err := text.JSON(value)
	if err == nil {
		_, err = w.Write(line)
	}
	return err
}

// printable quotes a name that could break a line or drive a terminal.
func printable(name string) string { return text.Name(name) }

func bytesText(n int64) string { return humanize.IBytes(uint64(max(0, n))) }
