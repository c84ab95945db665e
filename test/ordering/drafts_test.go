package ordering

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/test/rig"
)

// A shell opens the file of a redirection, and closes a copy of the descriptor, long before its command writes.
func TestRedirectionPublishesNoEmptyFile(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"WriteBack", "WriteThrough"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			a, b := rig.TwoNodes(t, rig.Files{"rewritten": "old"}, "writeMode="+mode)
			var commands []*rig.Job
			for _, name := range []string{"rewritten", "new"} {
				commands = append(commands, a.Background(`sh -c 'read go; echo NEW' >"$1"`, name))
			}
			a.AwaitTree(rig.Files{"rewritten": "", "new": ""})
			// This outlasts the 20 s after which a file that is being written is sent.
			rig.Throughout(t, 28*time.Second, func() error { return b.HasTree(rig.Files{"rewritten": "old"}) })
			for _, command := range commands {
				command.Proceed()
				rig.Check(t, command.Wait())
			}
			b.AwaitTree(rig.Files{"rewritten": "NEW\n", "new": "NEW\n"})
		})
	}
}

func TestRedirectedLogArrivesAsItGrows(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, nil)
	logger := a.Background(`exec >log; while :; do echo line; sleep 0.2; done`)
	seen := ""
	for range rig.Sized(1, 3) {
		rig.Within(t, rig.Promised(25*time.Second), func() error {
			logger.WantRunning()
			log := contents(b, "log")
			if log == absent || log == seen && seen != "" {
				return fmt.Errorf("b still has %d bytes of the log", len(seen))
			}
			seen = log
			return nil
		})
		if seen == "" || !strings.HasPrefix(a.Read("log"), seen) {
			t.Fatalf("b has %q, which is not a start of the log", seen)
		}
	}
}

func TestRewriteThatDiesWithItsNodeIsUndone(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		files := rig.Files{"uncached": rig.Noise(1, 2*mib), "cached": rig.Noise(2, 2*mib)}
		site := rig.NewSite(t)
		b := site.Nodes(1, files)[0]
		a := site.Node("writer", flags...)
		a.Read("cached")
		shell := a.Background(`exec 7>uncached >cached; echo half; read never`)
		a.AwaitTree(rig.Files{"uncached": "", "cached": "half\n"})
		a.Crash()
		rig.Eventually(t, func() error {
			if err := syscall.Statfs(a.Dir, new(syscall.Statfs_t)); !errors.Is(err, syscall.ENOTCONN) {
				return errors.New("the mount is not dead")
			}
			return nil
		})
		shell.Kill()
		a.Mount()
		rig.Converge(t, a, b)
		b.WantTree(files)
	})
}

func TestRewriteThatFindsTheDiskFullIsUndone(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		site := rig.NewSite(t)
		disk := rig.NewDisk(t, site.Dir+"/a-cache")
		files := rig.Files{"f": rig.Noise(1, 4*mib)}
		nodes := site.Nodes(2, files, flags...)
		a, b := nodes[0], nodes[1]
		disk.Shell(`fallocate -l 2G other 2>/dev/null || test -s other`)
		if err := os.WriteFile(a.Path("f"), []byte(rig.Noise(2, 4*mib)), 0o644); !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("the rewrite gave %v, want ENOSPC", err)
		}
		disk.Remove("other")
		rig.Converge(t, a, b)
		b.WantTree(files)
	})
}

func TestRewriteIsKeptAfterARefusedPreallocation(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"f": "old"}, "capacity=4Mi")
	file := a.Open("f", os.O_WRONLY|os.O_TRUNC)
	if err := file.Truncate(8 * mib); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("lengthening the file gave %v, want ENOSPC", err)
	}
	_, err := file.WriteString("new")
	rig.Check(t, errors.Join(err, file.Close()))
	b.AwaitTree(rig.Files{"f": "new"})
}

func TestRewriteIsKeptIfItsFailedWriteIsRepeatedAfterARestart(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a := site.Node("a", "--cache-size", "16Mi")
	a.Write("f", "old")
	a.Sync()
	a.Disconnect()
	a.Write("filler", rig.Noise(1, 10*mib))
	file, next := a.Open("f", os.O_WRONLY|os.O_TRUNC), rig.Noise(2, 10*mib)
	rig.Check(t, file.Truncate(10*mib))
	if _, err := file.WriteAt([]byte(next), 0); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("the write gave %v, want ENOSPC", err)
	}
	a.KillVenus()
	a.Remove("filler")
	rig.Eventually(t, func() error {
		_, err := file.WriteAt([]byte(next), 0)
		return err
	})
	rig.Check(t, file.Close())
	rig.Check(t, has(a, "f", next))
}

// This is what logrotate does with copytruncate.
func TestLogThatIsEmptiedUnderItsIdleWriterArrivesEmpty(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"log": ""})
	rig.Check(t, overwriteSynced(a.Open("log", os.O_WRONLY|os.O_TRUNC), "line", 0))
	b.AwaitTree(rig.Files{"log": "line"})
	a.Shell(`truncate -s 0 log`)
	a.Sync()
	b.Sync()
	rig.Check(t, has(b, "log", ""))
}
