package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/sirupsen/logrus"
	"github.com/spf13/pflag"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/admin/alert"
	"github.com/apprfs/apprfs/internal/admin/config"
	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/admin/logs"
	"github.com/apprfs/apprfs/internal/admin/monitor"
	"github.com/apprfs/apprfs/internal/admin/smart"
)

// reportFlags are the mount flags for logs, alerts and the HTTP port.
type reportFlags struct {
	logFormat, command, webhook, lowSpace, http, tokenFile string
	hosts                                                  []string
	interval                                               time.Duration
}

func (f *reportFlags) register(set *pflag.FlagSet) {
	set.StringVar(&f.logFormat, "log-format", "text", "`format` of the log: text or json")
	set.StringVar(&f.command, "alert-command", "", "`program` to run for each alert, with the event as JSON on its standard input")
	set.StringVar(&f.webhook, "alert-webhook", "", "`URL` to post each alert to, as JSON")
	set.DurationVar(&f.interval, "alert-interval", alert.DefaultInterval, "least time between two alerts of one kind about one disk")
	set.StringVar(&f.lowSpace, "low-space", "5%", "free space, as a percentage or a `size`, below which an alert is sent")
	set.StringVar(&f.http, "http", "", "`address` for the status page, /metrics and /healthz, such as 127.0.0.1:9633")
	set.StringVar(&f.tokenFile, "http-token-file", "", "`file` with the token for the page and metrics; needed away from loopback")
	set.StringSliceVar(&f.hosts, "http-host", nil, "further host `name` by which the page may be reached")
	markPaths(set, "alert-command", "http-token-file")
}

func (f *reportFlags) jsonLog() bool { return strings.EqualFold(f.logFormat, "json") }

func (f *reportFlags) apply(d *daemon) (err error) {
	if f.jsonLog() {
		d.log.SetFormatter(logs.JSON())
	} else if !strings.EqualFold(f.logFormat, "text") {
		return fmt.Errorf("--log-format cannot be %q; the choices are text and json", f.logFormat)
	}
	r := &d.reports
	r.interval, r.access.Hosts = f.interval, f.hosts
	if r.lowSpace, err = parseThreshold(f.lowSpace); err != nil {
		return fmt.Errorf("--low-space cannot be %q; give a percentage such as 5%%, or a size such as 100G", f.lowSpace)
	}
	if f.command != "" {
		if err := r.addCommand(f.command); err != nil {
			return fmt.Errorf("--alert-command: %w", err)
		}
	}
	if f.webhook != "" {
		sink, err := alert.Webhook(f.webhook)
		if err != nil {
			return fmt.Errorf("--alert-webhook: %w", err)
		}
		r.sinks = append(r.sinks, sink)
	}
	if f.tokenFile != "" {
		if r.access.Token, err = readToken(f.tokenFile); err != nil {
			return fmt.Errorf("--http-token-file: %w", err)
		}
	}
	if f.http != "" {
		if r.access.Address, err = monitor.ParseAddress(f.http); err != nil {
			return fmt.Errorf("--http cannot be %q; %w", f.http, err)
		}
	}
	return nil
}

func parseThreshold(text string) (t control.Threshold, err error) {
	number, isShare := strings.CutSuffix(strings.TrimSpace(text), "%")
	if !isShare {
		// A bare 5 or 0.05 is likelier a share than a number of bytes.
		if t.Bytes, err = config.ParseSize(text); err == nil && t.Bytes <= 100 && number != "0" {
			err = strconv.ErrRange
		}
		return t, err
	}
	percent, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if valid := percent >= 0 && percent <= 100; err == nil && !valid {
		err = strconv.ErrRange
	}
	return control.Threshold{Share: percent / 100}, err
}

func readToken(path string) (string, error) {
	const maxToken = 1024
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	text, err := io.ReadAll(io.LimitReader(file, maxToken+1))
	if err = errors.Join(err, file.Close()); err != nil {
		return "", err
	}
	token := strings.TrimSpace(strings.TrimPrefix(string(text), "\ufeff"))
	if len(token) < monitor.MinToken || len(text) > maxToken || strings.ContainsFunc(token, func(r rune) bool { return r < ' ' || r > '~' }) {
		return "", fmt.Errorf("%s must hold one line of %d to %d ASCII characters; make one with: openssl rand -hex 16", path, monitor.MinToken, maxToken)
	}
	return token, nil
}

// reports are the ways in which a daemon keeps its owner informed.
type reports struct {
	sinks    []alert.Sink
	program  string
	interval time.Duration
	lowSpace control.Threshold
	access   monitor.Access
	// smartInterval is 0 if the drives are not asked for their health.
	smartInterval time.Duration

	events  monitor.Events
	port    *monitor.Port
	sender  *alert.Sender
	watcher *monitor.Watcher
	drives  *smart.Watcher
}

// addCommand pins the program's path, since a daemon leaves its working directory.
func (r *reports) addCommand(name string) error {
	path, err := exec.LookPath(name)
	if err != nil {
		return fmt.Errorf("%q cannot be run (%w); give the path of one executable file, without arguments", name, errors.Unwrap(err))
	} else if path, err = filepath.Abs(path); err != nil {
		return err
	}
	r.sinks = append(r.sinks, alert.Command(path))
	r.program, err = disks.Resolve(path)
	return err
}

// open comes before the pool is opened, so that a bad address changes nothing and no event is missed.
func (r *reports) open(log *logrus.Logger) (err error) {
	log.AddHook(&r.events)
	if r.access.Address != "" {
		r.port, err = monitor.Listen(r.access)
	}
	return err
}

// start returns d with what the reports add to it.
func (r *reports) start(d control.Daemon, service *service) control.Daemon {
	host, _ := os.Hostname() // an alert is worth sending without it
	r.sender = alert.Start(alert.Origin{Host: host, MountPoint: d.MountPoint, Pool: string(d.Pool.ID)}, r.sinks, r.interval, d.Pool.Log)
	if p := d.Pool; r.smartInterval > 0 {
		r.drives = smart.Watch(smart.Options{
			Members: p.Members, MountPoint: d.MountPoint, StateDir: p.StateDir, Interval: r.smartInterval, Log: p.Log,
		})
	}
	d.Drives = r.drives
	r.events.Forward(func(e alert.Event) { r.sender.Send(r.drives.NameDrive(e)) })
	d.LowSpace, d.TestAlert = r.lowSpace, r.sender.Test
	r.watcher = monitor.Watch(monitor.Options{Daemon: d, Events: &r.events, ListDamage: r.port != nil, Looked: service.report})
	if r.port != nil {
		r.port.Serve(r.watcher)
	}
	return d
}

func (r *reports) closePort() {
	if r.port != nil {
		r.port.Close()
	}
}
