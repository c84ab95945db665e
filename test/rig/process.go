package rig

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"
)

// Program is the coda that the rig runs: the test binary, unless a test that runs
// alone names another release. If it is unknown, starting a command reports that.
var Program, _ = os.Executable()

// Command returns the coda command with the given arguments.
func Command(args ...string) *exec.Cmd {
	cmd := exec.Command(Program, args...)
	cmd.Env = append(os.Environ(), asCoda+"=1")
	// Should the test die, its mounts and servers go too.
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	return cmd
}

// Run runs cmd and returns its standard output. A failure's text is its
// standard error.
func Run(cmd *exec.Cmd) (string, error) {
	output, err := cmd.Output()
	if exit, failed := errors.AsType[*exec.ExitError](err); failed {
		return string(output), fmt.Errorf("%s(%w)", exit.Stderr, err)
	}
	return string(output), err
}

// Coda runs a coda command that must succeed, and returns its output.
func Coda(t testing.TB, args ...string) string {
	t.Helper()
	output, err := Run(Command(args...))
	if err != nil {
		t.Fatalf("coda %s: %v", strings.Join(args, " "), err)
	}
	return output
}

// WantRefusal checks that cmd fails with one line that has each of words.
func WantRefusal(t testing.TB, cmd *exec.Cmd, words ...string) {
	t.Helper()
	output, err := cmd.CombinedOutput()
	if err == nil || !bytes.HasPrefix(output, []byte("Error: ")) || bytes.Count(output, []byte("\n")) != 1 {
		t.Fatalf("%q gave %v and %q, want a failure with one line", cmd.Args[1:], err, output)
	}
	for _, word := range words {
		if !bytes.Contains(output, []byte(word)) {
			t.Errorf("%q said %q, want %q in that", cmd.Args[1:], output, word)
		}
	}
}

// Process is a coda command that runs in the background, at most until the test ends.
type Process struct {
	t      testing.TB
	cmd    *exec.Cmd
	exited chan struct{}

	output transcript
}

// Start starts a coda command. If the test fails, its output is shown under label.
func Start(t testing.TB, label string, args ...string) *Process {
	t.Helper()
	p := &Process{t: t, cmd: Command(args...), exited: make(chan struct{})}
	p.cmd.Stdout, p.cmd.Stderr = &p.output, &p.output
	p.cmd.WaitDelay = time.Second
	Check(t, p.cmd.Start())
	go func() {
		_ = p.cmd.Wait() // ProcessState has it
		close(p.exited)
	}()
	t.Cleanup(func() {
		if p.Stop(); t.Failed() {
			t.Logf("%s said:\n%s", label, p.Output())
		}
	})
	return p
}

// Output returns what the process has printed so far.
func (p *Process) Output() string { return p.output.String() }

// Pid returns the process's id.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Exited is closed when the process has ended.
func (p *Process) Exited() <-chan struct{} { return p.exited }

func (p *Process) hasExited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// AwaitLine returns the first whole line of output that has text in it.
func (p *Process) AwaitLine(text string) (found string) {
	p.t.Helper()
	Eventually(p.t, func() error {
		exited := p.hasExited()
		for line := range strings.Lines(p.Output()) {
			if strings.Contains(line, text) && strings.HasSuffix(line, "\n") {
				found = line
				return nil
			}
		}
		if exited {
			p.t.Fatalf("coda %s ended without saying %q", p.cmd.Args[1], text)
		}
		return fmt.Errorf("coda %s has not said %q", p.cmd.Args[1], text)
	})
	return found
}

// Signal sends the process a signal, if it is running.
func (p *Process) Signal(signal syscall.Signal) { _ = p.cmd.Process.Signal(signal) }

// Kill ends the process as kill -9 does.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.exited
}

// Stop asks a running process to end, and checks that it does so cleanly.
func (p *Process) Stop() {
	p.t.Helper()
	if p.hasExited() {
		return
	}
	p.Signal(syscall.SIGTERM)
	p.Signal(syscall.SIGCONT)
	select {
	case <-p.exited:
	case <-time.After(Patience):
		p.Signal(syscall.SIGQUIT) // which prints the goroutines
		<-p.exited
	}
	if !p.cmd.ProcessState.Success() {
		p.t.Errorf("coda %s answered SIGTERM with %v", p.cmd.Args[1], p.cmd.ProcessState)
	}
}
