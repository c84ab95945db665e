package scenario

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/test/rig"
)

var (
	kills    = flag.Int("kills", 4, "how often TestKillsUnderLoad kills Venus in each mode")
	maxPause = flag.Duration("max-pause", rig.Patience, "the longest that a step of TestKillsUnderLoad may take")
)

// A load is a program in a directory of its own. It makes calls that fail or leave
// a wrong tree if one of them takes effect twice or not at all. It returns its step,
// and a function that ends it and says what it has left after so many steps.
type load func(t *testing.T, dir rig.Folder) (step func(i int) error, end func(steps int) rig.Files)

var loads = map[string]load{
	"names": namesLoad, "exchange": exchangeLoad, "log": logLoad, "saves": savesLoad, "mapping": mappingLoad, "unlinked": unlinkedLoad,
}

func namesLoad(_ *testing.T, dir rig.Folder) (func(int) error, func(int) rig.Files) {
	d, f, g, h, s := dir.Path("d"), dir.Path("d/f"), dir.Path("d/g"), dir.Path("h"), dir.Path("s")
	return func(int) error {
		err := unix.Mkdir(d, 0o755)
		fd, openErr := unix.Open(f, unix.O_CREAT|unix.O_EXCL|unix.O_WRONLY|unix.O_CLOEXEC, 0o644)
		return errors.Join(err, openErr, unix.Close(fd),
			unix.Setxattr(f, "user.a", nil, unix.XATTR_CREATE), unix.Removexattr(f, "user.a"), unix.Link(f, g), unix.Symlink("h", s),
			unix.Renameat2(0, g, 0, h, unix.RENAME_NOREPLACE), unix.Unlink(f), unix.Rmdir(d), unix.Unlink(h), unix.Unlink(s))
	}, func(int) rig.Files { return rig.Files{"": ""} }
}

func exchangeLoad(_ *testing.T, dir rig.Folder) (func(int) error, func(int) rig.Files) {
	dir.WriteAll(rig.Files{"x": "-> 0", "y": "-> 1"})
	return func(i int) error {
			err := unix.Renameat2(0, dir.Path("x"), 0, dir.Path("y"), unix.RENAME_EXCHANGE)
			// A new entry makes the kernel ask for the listing again.
			return errors.Join(err, os.WriteFile(dir.Path("z"), nil, 0o644), os.Remove(dir.Path("z")),
				dir.HasTree(rig.Files{"x": fmt.Sprint("-> ", (i+1)%2), "y": fmt.Sprint("-> ", i%2)}))
		}, func(steps int) rig.Files {
			return rig.Files{"x": fmt.Sprint("-> ", steps%2), "y": fmt.Sprint("-> ", (steps+1)%2)}
		}
}

func logLoad(t *testing.T, dir rig.Folder) (func(int) error, func(int) rig.Files) {
	log := dir.Open("log", os.O_WRONLY|os.O_CREATE|os.O_APPEND)
	var all strings.Builder
	return func(i int) error {
			_, err := fmt.Fprintln(io.MultiWriter(log, &all), i)
			return err
		}, func(int) rig.Files {
			rig.Check(t, log.Close())
			return rig.Files{"log": all.String()}
		}
}

func savesLoad(_ *testing.T, dir rig.Folder) (func(int) error, func(int) rig.Files) {
	version := func(i int) string { return strings.Repeat(strconv.Itoa(i), 20_000) }
	return func(i int) error {
		file, err := os.Create(dir.Path("new"))
		if err != nil {
			return err
		}
		if _, err = file.WriteString(version(i)); i%16 == 0 {
			err = errors.Join(err, file.Sync())
		}
		return errors.Join(err, file.Close(), os.Rename(dir.Path("new"), dir.Path("saved")), dir.HasTree(rig.Files{"saved": version(i)}))
	}, func(steps int) rig.Files { return rig.Files{"saved": version(steps - 1)} }
}

func mappingLoad(t *testing.T, dir rig.Folder) (func(int) error, func(int) rig.Files) {
	model := make([]byte, 256<<10)
	dir.Write("mapped", string(model))
	file := dir.Open("mapped", os.O_RDWR)
	memory, err := unix.Mmap(int(file.Fd()), 0, len(model), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	rig.Check(t, err)
	return func(i int) error {
			// A page fault that waits for Venus would hold up the whole test, so the kernel stores the byte.
			at := i * 4099 % len(model)
			model[at]++
			_, err := unix.ProcessVMWritev(os.Getpid(), []unix.Iovec{{Base: &model[at], Len: 1}},
				[]unix.RemoteIovec{{Base: uintptr(unsafe.Pointer(&memory[at])), Len: 1}}, 0)
			if i%8 == 0 {
				err = errors.Join(err, unix.Msync(memory, unix.MS_SYNC))
			}
			return errors.Join(err, dir.HasTree(rig.Files{"mapped": string(model)}))
		}, func(int) rig.Files {
			rig.Check(t, errors.Join(unix.Munmap(memory), file.Close()))
			return rig.Files{"mapped": string(model)}
		}
}

func unlinkedLoad(_ *testing.T, dir rig.Folder) (func(int) error, func(int) rig.Files) {
	return func(i int) error {
		file, err := os.OpenFile(dir.Path("scratch"), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		text, back := strconv.Itoa(i), make([]byte, 20)
		err = errors.Join(flock(file, unix.LOCK_EX), os.Remove(file.Name()), file.Truncate(20))
		_, writeErr := file.WriteString(text)
		_, statErr := file.Stat()
		if _, readErr := file.ReadAt(back, 0); strings.TrimRight(string(back), "\x00") != text {
			err = errors.Join(err, readErr, fmt.Errorf("wrote %q and read %q", text, back))
		}
		return errors.Join(err, writeErr, statErr, file.Close())
	}, func(int) rig.Files { return rig.Files{"": ""} }
}

// loadRun runs loads until they are told to stop.
type loadRun struct {
	running sync.WaitGroup
	stop    atomic.Bool
	steps   []*atomic.Int64

	mu      sync.Mutex
	longest time.Duration
	left    rig.Files
}

func (r *loadRun) start(t *testing.T, n *rig.Node, name string, load load) {
	n.Mkdir(name)
	step, end := load(t, rig.Folder{T: t, Dir: n.Path(name)})
	steps := new(atomic.Int64)
	r.steps = append(r.steps, steps)
	r.running.Go(func() {
		var longest time.Duration
		for ; !r.stop.Load(); steps.Add(1) {
			began := time.Now()
			if err := step(int(steps.Load())); err != nil {
				t.Errorf("%s, step %d: %v", name, steps.Load(), err)
				r.stop.Store(true)
			}
			longest = max(longest, time.Since(began))
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		r.longest = max(r.longest, longest)
		for path, contents := range end(int(steps.Load())) {
			r.left[name+"/"+path] = contents
		}
	})
}

// awaitProgress returns once every load has made a whole step.
func (r *loadRun) awaitProgress(t *testing.T) {
	var before []int64
	for _, steps := range r.steps {
		before = append(before, steps.Load())
	}
	for i, steps := range r.steps {
		until(t, "the loads go on", func() bool { return steps.Load() > before[i]+1 || r.stop.Load() })
	}
}

// Meanwhile another node changes a directory that the first is busy in, so that
// Venus also dies while it tells the kernel of changes.
func TestKillsUnderLoad(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		nodes := rig.NewSite(t).Nodes(2, rig.Files{"shared/theirs": ""}, flags...)
		a, b := nodes[0], nodes[1]
		run := loadRun{left: rig.Files{}}
		finish := func() {
			run.stop.Store(true)
			run.running.Wait()
		}
		defer finish()
		for name, load := range loads {
			run.start(t, a, name, load)
		}
		run.start(t, a, "shared", func(t *testing.T, dir rig.Folder) (func(int) error, func(int) rig.Files) {
			step, _ := namesLoad(t, dir)
			return step, func(int) rig.Files { return nil }
		})
		run.start(t, b, "shared", func(_ *testing.T, dir rig.Folder) (func(int) error, func(int) rig.Files) {
			return func(i int) error {
				time.Sleep(10 * time.Millisecond)
				return os.Rename(dir.Path("theirs"+strings.Repeat("'", i%5)), dir.Path("theirs"+strings.Repeat("'", (i+1)%5)))
			}, func(steps int) rig.Files { return rig.Files{"theirs" + strings.Repeat("'", steps%5): ""} }
		})

		random := rand.New(rand.NewPCG(1, 2))
		for kill := 0; kill < *kills && !t.Failed(); kill++ {
			switch kill % 4 {
			case 1:
				a.Link.Cut()
			case 3:
				a.Link.Restore()
			}
			run.awaitProgress(t)
			time.Sleep(time.Duration(random.IntN(200)) * time.Millisecond)
			a.KillVenus()
		}
		run.awaitProgress(t)
		finish()
		t.Logf("%d kills; the longest step took %s", *kills, run.longest)
		want(t, "every step was quick enough", run.longest < *maxPause, true)
		b.Sync()
		rig.Converge(t, a, b)
		b.WantTree(run.left)
		wantConflicts(t, b)
		until(t, "no file is still taken for open", func() bool { return a.CacheUsage() < 16<<20 })
	})
}
