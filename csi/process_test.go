package csi_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/test/kubetest"
)

// process is a plugin or a keeper, with a mount namespace of its own.
type process struct {
	t   *testing.T
	cmd *exec.Cmd

	mu  sync.Mutex
	log strings.Builder
}

// startProcess also checks, when the test ends, that no secret was logged.
func startProcess(t *testing.T, args pluginArgs) *process {
	t.Helper()
	encoded, err := json.Marshal(args)
	must(t, err)
	p := &process{t: t, cmd: self(context.Background(), pluginVariable+"="+string(encoded))}
	p.cmd.SysProcAttr.Cloneflags = unix.CLONE_NEWNS
	p.cmd.Stderr = io.MultiWriter(t.Output(), p)
	must(t, p.cmd.Start())
	t.Cleanup(func() {
		p.stop(syscall.SIGKILL)
		if p.said("PRIVATE KEY") == nil || args.Token != "" && p.said(args.Token) == nil {
			t.Error("the log has a key or the token")
		}
	})
	return p
}

func (p *process) Write(text []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.log.Write(text)
}

func (p *process) said(text string) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !strings.Contains(p.log.String(), text) {
		return fmt.Errorf("the log lacks %q", text)
	}
	return nil
}

func (p *process) awaitLog(text string) {
	p.t.Helper()
	kubetest.Eventually(p.t, func() error { return p.said(text) })
}

// stop ends the process, if it runs. After SIGTERM it must exit cleanly.
func (p *process) stop(signal syscall.Signal) {
	p.t.Helper()
	if p.cmd.ProcessState != nil {
		return
	}
	must(p.t, p.cmd.Process.Signal(signal))
	if err := p.wait(); err != nil && signal != syscall.SIGKILL {
		p.t.Fatal("the process:", err)
	}
}

func (p *process) wait() error {
	defer time.AfterFunc(time.Minute, func() { _ = p.cmd.Process.Signal(syscall.SIGQUIT) }).Stop()
	return p.cmd.Wait()
}
