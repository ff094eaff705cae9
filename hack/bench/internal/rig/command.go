package rig

import (
	"bytes"
	"fmt"
	"os/exec"
	"strings"
)

// Output runs a command and returns what it printed, without the space around it.
func Output(name string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.Command(name, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s%s", cmd, err, out, &stderr)
	}
	return strings.TrimSpace(string(out)), err
}

// Run runs a command, and puts its output in the error if it fails.
func Run(name string, args ...string) error {
	_, err := Output(name, args...)
	return err
}

// Command is a step that runs a command.
func Command(name string, args ...string) Step {
	return func() error { return Run(name, args...) }
}
