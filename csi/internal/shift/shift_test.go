package shift

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/test/kubetest"
)

// steadyPlugin serves until it is stopped. The tests of package csi run real ones.
type steadyPlugin struct{}

func (steadyPlugin) Serve(ctx context.Context) error { <-ctx.Done(); return nil }
func (steadyPlugin) Close() error                    { return nil }
func (steadyPlugin) CanHandOver() bool               { return true }
func (steadyPlugin) IsNeeded() bool                  { return true }

// process is a Shift that runs. Like a real process, it loses its locks when it ends.
type process struct {
	*Shift

	terminate context.CancelFunc
	started   chan bool
	ended     chan error
}

func startProcess(t *testing.T, cfg Config) *process {
	t.Helper()
	p := &process{started: make(chan bool, 8), ended: make(chan error, 1)}
	if cfg.Log = slog.New(slog.DiscardHandler); cfg.Start == nil {
		cfg.Start = func(onTrial bool) (Plugin, error) {
			p.started <- onTrial
			return steadyPlugin{}, nil
		}
	}
	var err error
	if p.Shift, err = Open(cfg); err != nil {
		t.Fatal(err)
	}
	var ctx context.Context
	ctx, p.terminate = context.WithCancel(t.Context())
	go func() {
		err := p.Run(ctx)
		p.Close()
		p.ended <- err
	}()
	return p
}

func TestPluginThatHangsAtItsStartGivesTheNodeBack(t *testing.T) {
	dir := t.TempDir()
	old := startProcess(t, Config{Dir: dir, HandOverTimeout: time.Hour})
	<-old.started
	kubetest.Eventually(t, old.Ready)
	hung := startProcess(t, Config{Dir: dir, StartTimeout: time.Millisecond, Start: func(bool) (Plugin, error) {
		<-t.Context().Done()
		return nil, context.Canceled
	}})
	if err := <-hung.ended; err == nil || !strings.Contains(err.Error(), "has not started") {
		t.Errorf("the plugin that hangs ends with %v", err)
	}
	if onTrial := <-old.started; onTrial || old.Ready() != nil {
		t.Errorf("the old plugin is on trial: %v; it is not ready: %v", onTrial, old.Ready())
	}
}

// If the trial were cut short, the oldest plugin could win the node back once the third has failed.
// The second would then stand by for good, and never be ready.
func TestThirdPluginWaitsForTheEndOfATrial(t *testing.T) {
	patient := Config{Dir: t.TempDir(), StartTimeout: time.Hour, HandOverTimeout: time.Hour, Trial: 10 * pollInterval}
	kubetest.Eventually(t, startProcess(t, patient).Ready)
	good := startProcess(t, patient)
	<-good.started
	patient.Start = func(bool) (Plugin, error) { return nil, errors.New("a bad value") }
	if err := <-startProcess(t, patient).ended; err == nil {
		t.Error("the bad plugin has not failed")
	}
	if err := good.Ready(); err != nil {
		t.Errorf("the good plugin has handed over, and is not ready: %v", err)
	}
}

// stuckPlugin hangs in Close until release is closed.
type stuckPlugin struct {
	steadyPlugin

	release <-chan struct{}
}

func (p stuckPlugin) Close() error { <-p.release; return nil }

func TestPluginThatHangsAsItHandsOverEnds(t *testing.T) {
	dir := t.TempDir()
	old := startProcess(t, Config{Dir: dir, HandOverTimeout: time.Millisecond, Start: func(bool) (Plugin, error) {
		return stuckPlugin{release: t.Context().Done()}, nil
	}})
	kubetest.Eventually(t, old.Ready)
	next := startProcess(t, Config{Dir: dir, StartTimeout: time.Hour})
	if err := <-old.ended; err == nil || !strings.Contains(err.Error(), "has not handed over") {
		t.Errorf("the plugin that hangs ends with %v", err)
	}
	kubetest.Eventually(t, next.Ready)
}

func TestPatienceEndsTheWaitForASuccessor(t *testing.T) {
	p := startProcess(t, Config{Dir: t.TempDir(), Patience: time.Millisecond, Trial: time.Hour})
	<-p.started
	kubetest.Eventually(t, p.Ready) // With no plugin before it, it has no trial.
	p.terminate()
	if err := <-p.ended; err != nil {
		t.Error(err)
	}
}

func TestPluginWithoutRolesIsReplacedByKubernetes(t *testing.T) {
	dir := t.TempDir()
	old, err := openLocks(dir)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := old.tryWork(); err != nil {
		t.Fatal(err)
	}
	next := startProcess(t, Config{Dir: dir, Trial: time.Hour})
	kubetest.Eventually(t, next.Ready)
	if unix.Flock(int(old.standby.Fd()), unix.LOCK_EX|unix.LOCK_NB) == nil {
		t.Error("the old plugin cannot see that a successor stands by")
	}
	old.close()
	<-next.started
	kubetest.Eventually(t, next.Ready)
}
