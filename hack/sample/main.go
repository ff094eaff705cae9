// Command sample prints the manifest of a mounted pool, for make.sh.
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"github.com/apprfs/apprfs/internal/testkit/formatreader"
	"github.com/apprfs/apprfs/internal/testkit/manifest"
)

func main() {
	if err := describe(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "sample:", err)
		os.Exit(1)
	}
}

func describe(args []string) error {
	if len(args) < 2 {
		return errors.New("usage: sample MOUNTPOINT DISK [DISK...]")
	}
	m, err := manifest.Of(args[0])
	if err != nil {
		return err
	}
	p, err := formatreader.Open(args[1:]...)
	if err != nil {
		return err
	}
	stored, err := manifest.OfDisks(p)
	if err != nil {
		return err
	}
	for name, e := range m {
		e.Stripes = stored[name].Stripes
		m[name] = e
	}
	out := json.NewEncoder(os.Stdout)
	out.SetIndent("", "\t")
	return out.Encode(m)
}
