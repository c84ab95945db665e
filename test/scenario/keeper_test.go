package scenario

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kubecoda/kubecoda/test/rig"
	"github.com/kubecoda/kubecoda/venus"
)

// plugin is a Venus and a keeper that can be replaced one by one, as in a cluster.
// They run in the test's process, so only other processes use the mount.
type plugin struct {
	*rig.Node
	config venus.Config
	volume venus.Volume
	venus  *venus.Venus
	keeper *venus.Keeper
}

func newPlugin(t *testing.T, site *rig.Site) *plugin {
	p := &plugin{Node: rig.NewNode(t, site.Dir, "plugin", site.Address), volume: venus.Volume{Name: rig.VolumeName, Servers: []string{site.Address}}}
	sockets, err := os.MkdirTemp("", "keeper") //nolint:usetesting // the test's own directory has too long a path
	rig.Check(t, err)
	p.config = venus.Config{
		CacheDir: p.Cache, Node: p.Name, Insecure: true, EnforceACLs: true, KeeperSocket: filepath.Join(sockets, "keeper.sock"),
		Logger: slog.New(slog.NewTextHandler(t.Output(), nil)),
	}
	t.Cleanup(func() {
		rig.Check(t, errors.Join(p.venus.Close(), os.RemoveAll(sockets)))
		if p.keeper != nil {
			p.killKeeper()
		}
	})
	p.startVenus()
	p.mount()
	return p
}

func (p *plugin) startVenus() {
	p.T.Helper()
	started, err := venus.Start(p.config)
	rig.Check(p.T, err)
	p.venus = started
}

func (p *plugin) mount() {
	p.T.Helper()
	rig.Check(p.T, p.venus.Mount(p.T.Context(), p.volume, p.Dir))
}

func (p *plugin) startKeeper() {
	p.T.Helper()
	started, err := venus.StartKeeper(p.config.KeeperSocket, p.config.Logger)
	rig.Check(p.T, err)
	p.keeper = started
}

func (p *plugin) killKeeper() { _ = p.keeper.Stop(ended()) }

func ended() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}

// count runs a program that numbers the lines of a log until finish is called,
// which checks that it has seen no error.
func count(t *testing.T, dir string) (finish func()) {
	stop := filepath.Join(t.TempDir(), "stop")
	cmd := exec.Command("sh", "-ec", `cd "$0"; exec 3>>log; i=0
		until [ -e "$1" ]; do i=$((i+1)); echo $i >&3; mkdir d; rmdir d; done; seq $i | cmp - log`, dir, stop)
	var running errgroup.Group
	running.Go(func() error {
		_, err := rig.Run(cmd)
		return err
	})
	rig.Folder{T: t, Dir: dir}.Shell("until [ -s log ]; do sleep 0.01; done")
	return func() { rig.Check(t, errors.Join(os.WriteFile(stop, nil, 0o644), running.Wait())) }
}

func TestVenusAndKeeperAreReplacedInAnyOrder(t *testing.T) {
	t.Parallel()
	p := newPlugin(t, rig.NewSite(t))
	finish := count(t, p.Dir)
	p.startKeeper() // later than the mount
	_, err := venus.StartKeeper(p.config.KeeperSocket, nil)
	want(t, "a second keeper is refused", err != nil && strings.Contains(err.Error(), "another keeper"), true)

	replaceVenus := func() error {
		err := p.venus.Leave(t.Context())
		p.startVenus()
		want(t, "the mount that is resumed", p.venus.Mounts()[rig.VolumeName], p.Dir)
		p.mount()
		return err
	}
	replaceKeeper := func() error {
		err := p.keeper.Stop(t.Context())
		p.startKeeper()
		return err
	}
	rig.Check(t, errors.Join(replaceVenus(), replaceKeeper(), replaceKeeper(), replaceVenus()))
	for round := range 10 {
		var both errgroup.Group
		first, second := replaceVenus, replaceKeeper
		if round%2 == 0 {
			first, second = second, first
		}
		both.Go(first)
		time.Sleep(time.Duration(round/2) * 100 * time.Microsecond)
		both.Go(second)
		rig.Check(t, both.Wait())
	}
	finish()
}

func TestVenusThatFindsNoKeeperUnmounts(t *testing.T) {
	t.Parallel()
	p := newPlugin(t, rig.NewSite(t))
	wantError(t, "leaving", p.venus.Leave(ended()), context.Canceled)
	rig.Check(t, os.Remove(p.Dir)) // which a mount would prevent
}

func TestKeptMountThatCannotBeResumedIsCleared(t *testing.T) {
	t.Parallel()
	for name, spoil := range map[string]func(*plugin){
		"the keeper has died":  (*plugin).killKeeper,
		"the cache is another": func(p *plugin) { p.config.CacheDir += "2" },
		"the keeper is out of reach": func(p *plugin) {
			rig.NeedRoot(p.T)
			rig.Check(p.T, os.Remove(p.config.KeeperSocket))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPlugin(t, rig.NewSite(t))
			p.startKeeper()
			p.Shell("echo kept >f")
			p.Sync()
			rig.Check(t, p.venus.Leave(t.Context()))
			spoil(p)
			p.startVenus()
			want(t, "mounts that are resumed", len(p.venus.Mounts()), 0)
			p.mount()
			want(t, "the file", p.Shell("cat f"), "kept\n")
		})
	}
}

func TestGroupGetsTheVolumeWithNoChown(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	site := rig.NewSite(t)
	p := newPlugin(t, site)
	p.startKeeper()
	member := func(script string) error {
		cmd := exec.Command("sh", "-ec", `cd "$0"; `+script, p.Dir)
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 1000, Gid: 1000, Groups: []uint32{2000}}}
		_, err := rig.Run(cmd)
		return err
	}
	const show = "stat --cached=never -c '%n %u:%g %a' d d/f d/new private given"
	p.Shell("mkdir -m 700 d; umask 022; touch d/f private given")
	p.Sync()
	want(t, "a stranger can write", member("echo x >>d/f") == nil, false)

	p.Disconnect()
	rig.Check(t, p.venus.SetGroups(t.Context(), rig.VolumeName, []uint32{2000}))
	want(t, "records in the log", p.Status().PendingRecords, 0)
	rig.Check(t, member("umask 022; echo x >>d/f; touch d/new"))
	p.Shell("chmod 600 private; chgrp 5 given")
	rig.Check(t, p.venus.Leave(t.Context()))
	p.startVenus()
	want(t, "this node's view", p.Shell(show), "d 0:2000 2770\nd/f 0:2000 664\nd/new 1000:2000 644\nprivate 0:2000 600\ngiven 0:5 664\n")
	p.Reconnect()
	p.Sync()
	want(t, "another's", site.Node("b").Shell(show), "d 0:0 700\nd/f 0:0 644\nd/new 1000:2000 644\nprivate 0:2000 600\ngiven 0:5 664\n")
}

func TestGroupsShareOnlyWhatIsCommon(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	p := newPlugin(t, rig.NewSite(t))
	p.startKeeper()
	as := func(user, group uint32, script string) error {
		cmd := exec.Command("sh", "-ec", `cd "$0"; `+script, p.Dir)
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: user, Gid: 100, Groups: []uint32{group}}}
		_, err := rig.Run(cmd)
		return err
	}
	p.Shell("umask 077; mkdir d; touch d/f old; chown 1500 old")
	rig.Check(t, p.venus.SetGroups(t.Context(), rig.VolumeName, []uint32{2000}))
	rig.Check(t, as(1000, 2000, "umask 007; touch one"))
	want(t, "a group that has yet to join can write", as(1500, 3000, "echo x >>d/f") == nil, false)

	rig.Check(t, p.venus.SetGroups(t.Context(), rig.VolumeName, []uint32{2000, 3000}))
	rig.Check(t, as(1500, 3000, "umask 007; touch two; chmod 640 old"))
	rig.Check(t, p.venus.Leave(t.Context()))
	p.startVenus()
	rig.Check(t, errors.Join(as(1000, 2000, "echo x >>d/f"), as(1500, 3000, "echo x >>d/f")))
	want(t, "a stranger can read", as(1800, 4000, "cat d/f") == nil, false)
	want(t, "the second group can read the first's file", as(1500, 3000, "cat one") == nil, false)
	want(t, "the first group can read the second's files", as(1000, 2000, "cat two || cat old") == nil, false)
	want(t, "the owners", p.Shell("stat --cached=never -c '%n %u:%g %a' one two old"), "one 1000:2000 660\ntwo 1500:3000 660\nold 1500:3000 640\n")
}
