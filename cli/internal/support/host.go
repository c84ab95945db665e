package support

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/cli/conflicts"
	"github.com/kubecoda/kubecoda/cli/doctor"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/version"
)

const (
	// LogLines is how much of each log a bundle takes.
	LogLines = 10_000
	// maxRecords bounds the changes and the conflicts of one volume.
	maxRecords = 2000
	mountType  = "fuse.coda"
)

// stateFiles are those of a Kubernetes node's state directory that describe the cluster. Its keys are beside them.
var stateFiles = []string{"catalog.json", "peers.json", "owners.json", "standing.json"}

// Host says what to gather on this machine.
type Host struct {
	// Mounts are paths in the mounts to describe. With none, all mounts are.
	Mounts []string
	// Doctor's CacheDir, if empty, is that of the first mount.
	Doctor doctor.Config
}

// Gather adds this machine's parts to a bundle.
func (h Host) Gather(ctx context.Context, b *Bundle) {
	b.Add("version.txt", Version())
	b.Text(ctx, "system.txt", describeSystem)
	b.Text(ctx, "journal.log", readJournal)
	mounts, err := mountinfo.GetMounts(mountinfo.FSTypeFilter(mountType))
	b.JSON(ctx, "mounts.json", func(context.Context) (any, error) { return mounts, err })
	if len(h.Mounts) == 0 {
		h.Mounts = oneOfEach(mounts)
	}
	var caches []string
	if h.Doctor.CacheDir != "" {
		caches = append(caches, filepath.Clean(h.Doctor.CacheDir))
	}
	for _, location := range locate(ctx, b, h.Mounts) {
		if !slices.Contains(caches, location.CacheDir) {
			caches = append(caches, location.CacheDir)
		}
		gatherVolume(ctx, b, cacheName(slices.Index(caches, location.CacheDir))+"/volumes/"+location.Volume, control.At(location))
	}
	for i, dir := range caches {
		gatherCache(ctx, b, cacheName(i), dir)
	}
	if len(caches) > 0 {
		h.Doctor.CacheDir = caches[0]
	}
	b.JSON(ctx, "doctor.json", func(ctx context.Context) (any, error) { return doctor.Examine(ctx, h.Doctor), nil })
	if len(h.Doctor.Servers) > 0 {
		b.JSON(ctx, "vice/members.json", h.atVice(func(ctx context.Context, vice *rpc.Client) (any, error) { return vice.Group(ctx) }))
		b.JSON(ctx, "vice/volumes.json", h.atVice(func(ctx context.Context, vice *rpc.Client) (any, error) { return vice.Volumes(ctx) }))
	}
}

// Version describes this program, and gives the time by its clock.
func Version() []byte {
	return fmt.Appendf(nil, "coda %s, %s, %s/%s\n%s\n", version.String(), runtime.Version(), runtime.GOOS, runtime.GOARCH, time.Now().Format(time.RFC3339))
}

func cacheName(i int) string { return fmt.Sprint("cache-", i+1) }

// oneOfEach leaves out the bind mounts of a mount, of which each pod has one.
func oneOfEach(mounts []*mountinfo.Info) (paths []string) {
	met := map[[2]int]bool{}
	for _, m := range mounts {
		if device := [2]int{m.Major, m.Minor}; !met[device] {
			met[device], paths = true, append(paths, m.Mountpoint)
		}
	}
	return paths
}

// locate returns the volumes behind paths, each once. It asks all at once, since each may hang.
func locate(ctx context.Context, b *Bundle, paths []string) (locations []control.Location) {
	answers := make([]chan control.Location, len(paths))
	for i, path := range paths {
		answers[i] = make(chan control.Location, 1)
		go func() {
			location, err := Await(ctx, b, func(context.Context) (control.Location, error) { return control.Locate(path) })
			if err != nil {
				b.Miss("the mount "+path, err)
			}
			answers[i] <- control.Location{CacheDir: location.CacheDir, Volume: location.Volume}
		}()
	}
	for _, answer := range answers {
		if location := <-answer; location.Volume != "" && !slices.Contains(locations, location) {
			locations = append(locations, location)
		}
	}
	return locations
}

func gatherVolume(ctx context.Context, b *Bundle, dir string, venus *control.Client) {
	none := control.None{}
	b.JSON(ctx, dir+"/status.json", func(ctx context.Context) (any, error) { return control.GetStatus.Do(ctx, venus, none) })
	b.JSON(ctx, dir+"/hoard.json", func(ctx context.Context) (any, error) { return control.GetHoard.Do(ctx, venus, none) })
	b.JSON(ctx, dir+"/misses.json", func(ctx context.Context) (any, error) { return control.GetMisses.Do(ctx, venus, none) })
	b.JSON(ctx, dir+"/log.json", func(ctx context.Context) (any, error) {
		changes, err := control.ListLog.Do(ctx, venus, none)
		return changes[:min(len(changes), maxRecords)], err
	})
	b.JSON(ctx, dir+"/conflicts.json", func(ctx context.Context) (any, error) {
		all, err := control.ListConflicts.Do(ctx, venus, none)
		summaries := []conflicts.Summary{}
		for _, c := range all[max(0, len(all)-maxRecords):] {
			c.Record.Value.Bytes = Removed // An extended attribute's value is contents too.
			summaries = append(summaries, conflicts.Summarize(c))
		}
		return summaries, err
	})
}

// gatherCache needs no Venus. It opens no file within the cache.
func gatherCache(ctx context.Context, b *Bundle, name, dir string) {
	b.Text(ctx, name+"/disk.txt", func(context.Context) ([]byte, error) {
		var disk unix.Statfs_t
		if err := unix.Statfs(dir, &disk); err != nil {
			return nil, fmt.Errorf("%s: %w", dir, err)
		}
		text := fmt.Appendf(nil, "%s\nfile system %#x: %d of %d bytes free, %d of %d inodes free\n",
			dir, disk.Type, int64(disk.Bavail)*disk.Bsize, int64(disk.Blocks)*disk.Bsize, disk.Ffree, disk.Files)
		text, err := appendListing(text, dir, ".")
		for _, below := range []string{"store", "archives", "invalid"} {
			text, _ = appendListing(text, dir, below) // Most caches lack some of these.
		}
		return text, err
	})
	if filepath.Base(dir) == "cache" {
		gatherState(ctx, b, name, filepath.Dir(dir))
	}
}

// gatherState adds what a Kubernetes node keeps beside its cache, if it is there.
func gatherState(ctx context.Context, b *Bundle, name, dir string) {
	for _, file := range stateFiles {
		path := filepath.Join(dir, file)
		if info, err := os.Lstat(path); err == nil && info.Mode().IsRegular() {
			b.Text(ctx, name+"/"+file, func(context.Context) ([]byte, error) { return os.ReadFile(path) })
		}
	}
	groups, _ := os.ReadDir(filepath.Join(dir, "tls")) // A node that has not enrolled has none.
	for _, group := range groups {
		b.JSON(ctx, name+"/certificates/"+group.Name()+".json", func(context.Context) (any, error) {
			return pki.OpenDir(filepath.Join(dir, "tls", group.Name())).Identity()
		})
	}
}

func appendListing(text []byte, dir, below string) ([]byte, error) {
	entries, err := os.ReadDir(filepath.Join(dir, below))
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			text = fmt.Appendf(text, "%v %12d %s %q\n", info.Mode(), info.Size(), info.ModTime().Format(time.RFC3339), filepath.Join(below, entry.Name()))
		}
	}
	return text, err
}

func describeSystem(context.Context) (text []byte, _ error) {
	for _, path := range []string{"/proc/version", "/proc/uptime", "/proc/loadavg", "/proc/meminfo", "/proc/pressure/io", "/proc/pressure/memory", "/etc/os-release"} {
		if contents, err := os.ReadFile(path); err == nil { // Not every system has each.
			text = fmt.Appendf(text, "# %s\n%s\n", path, contents)
		}
	}
	return text, nil
}

// readJournal takes only what coda's own processes have logged. A pod's logs are the cluster's to give.
func readJournal(ctx context.Context) ([]byte, error) {
	if os.Getenv("KUBERNETES_SERVICE_HOST") != "" {
		return []byte("This is a pod; `kubectl logs` has its log.\n"), nil
	}
	text, err := exec.CommandContext(ctx, "journalctl", "--no-pager", "--output=short-iso", fmt.Sprint("--lines=", LogLines), "_COMM=coda").Output()
	if failure, hasRun := errors.AsType[*exec.ExitError](err); hasRun {
		return text, fmt.Errorf("journalctl: %s", strings.TrimSpace(string(failure.Stderr)))
	} else if errors.Is(err, exec.ErrNotFound) {
		return nil, errors.New("there is no journalctl; add the output of coda's processes yourself")
	}
	return text, err
}

func (h Host) atVice(ask func(context.Context, *rpc.Client) (any, error)) func(context.Context) (any, error) {
	return func(ctx context.Context) (any, error) {
		vice, err := rpc.Dial(ctx, h.Doctor.Servers, h.Doctor.Security)
		if err != nil {
			return nil, err
		}
		defer vice.Close()
		return ask(ctx, vice)
	}
}
