package hostmount

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/google/renameio/v2"

	"github.com/kubecoda/kubecoda/internal/control"
)

// The client asks again after these times, so that each new plugin hears what the host wants.
const (
	retryInterval  = 500 * time.Millisecond
	repeatInterval = 5 * time.Second
)

// Client keeps volumes mounted for the host.
type Client struct {
	// Dir is the directory that it shares with the server.
	Dir string
	// LinkDir gets a link NAMESPACE/NAME for each volume that is mounted. A reboot must empty it.
	LinkDir string
	Volumes []Volume
	Log     *slog.Logger
}

// Run asks for the volumes until ctx ends, and leaves them mounted. It logs each problem once.
func (c Client) Run(ctx context.Context) {
	for last := ""; ; {
		pause, problem := repeatInterval, ""
		if err := c.Ask(ctx); err != nil {
			pause, problem = retryInterval, err.Error()
		}
		if problem != "" && problem != last && ctx.Err() == nil {
			c.Log.Warn("Will try again", "error", problem)
		}
		last = problem
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
	}
}

// Ask makes the client's volumes the only ones that the host has.
func (c Client) Ask(ctx context.Context) error {
	result, err := want.Do(ctx, control.At(control.Location{CacheDir: c.Dir, Volume: "host"}), c.Volumes)
	if unreached, isUnreached := errors.AsType[*net.OpError](err); isUnreached {
		return fmt.Errorf("no node plugin answers in %s: %w", c.Dir, unreached.Err)
	} else if err != nil {
		return fmt.Errorf("the node plugin: %w", err)
	}
	err = c.unlinkOthers()
	for i, failure := range result.Failures {
		if failure != "" {
			err = errors.Join(err, errors.New(failure))
		} else {
			err = errors.Join(err, c.link(c.Volumes[i]))
		}
	}
	if result.Unprepared != "" {
		err = errors.Join(err, fmt.Errorf("the volumes would not come back after a reboot without the API server: %s", result.Unprepared))
	}
	return err
}

func (c Client) link(volume Volume) error {
	path, target := filepath.Join(c.LinkDir, volume.String()), volume.target(c.Dir)
	if present, _ := os.Readlink(path); present == target {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() != fs.ModeSymlink {
		return fmt.Errorf("%s is in the way, and what is written there does not reach the volume; "+
			"move it aside, and give the hostPath that made it the type Directory", path)
	}
	if err := renameio.Symlink(target, path); err != nil {
		return err
	}
	c.Log.Info("Mounted", "codaVolume", volume.String(), "path", path, "readOnly", volume.ReadOnly)
	return nil
}

// unlinkOthers removes the links to volumes that the host no longer wants, and nothing else.
func (c Client) unlinkOthers() error {
	names, err := fs.Glob(os.DirFS(c.LinkDir), "*/*")
	for _, name := range names {
		path := filepath.Join(c.LinkDir, name)
		target, _ := os.Readlink(path) // What is no link is not ours.
		isOurs := filepath.Dir(filepath.Dir(filepath.Dir(target))) == c.Dir
		if isOurs && !slices.ContainsFunc(c.Volumes, func(v Volume) bool { return v.String() == name }) {
			err = errors.Join(err, os.Remove(path))
		}
	}
	return err
}

// IsServed reports whether a Server listens in dir.
func IsServed(ctx context.Context, dir string) bool {
	_, err := ping.Do(ctx, control.At(control.Location{CacheDir: dir, Volume: "host"}), control.None{})
	return err == nil
}
