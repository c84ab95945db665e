package rig

import (
	"bytes"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
)

// Job is a program that runs in the background with its children, at most until the test ends.
type Job struct {
	t     testing.TB
	cmd   *exec.Cmd
	input io.WriteCloser
	// ended is closed once err is set.
	ended chan struct{}
	err   error

	stdout, stderr transcript
}

// transcript is output that may be read while it is written.
type transcript struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (s *transcript) Write(data []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.Write(data)
}

func (s *transcript) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.String()
}

// StartJob starts cmd in a process group of its own.
func StartJob(t testing.TB, cmd *exec.Cmd) *Job {
	t.Helper()
	j := &Job{t: t, cmd: cmd, ended: make(chan struct{})}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	}
	cmd.SysProcAttr.Setpgid = true
	cmd.Stdout, cmd.Stderr = &j.stdout, &j.stderr
	var err error
	j.input, err = cmd.StdinPipe()
	Check(t, err)
	Check(t, cmd.Start())
	go func() {
		j.err = cmd.Wait() // which also waits for the children that share the output
		close(j.ended)
	}()
	t.Cleanup(j.Kill)
	return j
}

// Background is Shell for a script that the test does not wait for.
func (f Folder) Background(script string, args ...string) *Job {
	f.T.Helper()
	return StartJob(f.T, f.shell(script, args))
}

// Output returns what the job has printed on its standard output so far.
func (j *Job) Output() string { return j.stdout.String() }

// HasEnded reports whether the job has ended.
func (j *Job) HasEnded() bool {
	select {
	case <-j.ended:
		return true
	default:
		return false
	}
}

// WantRunning fails the test if the job has ended.
func (j *Job) WantRunning() {
	j.t.Helper()
	if j.HasEnded() {
		j.t.Fatalf("%q has ended early, with %v: %s", j.cmd.Args[1:], j.err, j.stderr.String())
	}
}

// AwaitOutput waits until the job has printed text, which it must do before it ends.
func (j *Job) AwaitOutput(text string) {
	j.t.Helper()
	Eventually(j.t, func() error {
		hadEnded := j.HasEnded() // the output is complete only if this comes first
		if strings.Contains(j.Output(), text) {
			return nil
		} else if hadEnded {
			j.WantRunning()
		}
		return fmt.Errorf("%q has not said %q", j.cmd.Args[1:], text)
	})
}

// Proceed gives the job a line of input, so that a script can wait with `read`.
func (j *Job) Proceed() {
	j.t.Helper()
	j.WantRunning()
	_, err := io.WriteString(j.input, "\n")
	Check(j.t, err)
}

// Wait waits until the job ends. A failure's text is its standard error.
func (j *Job) Wait() error {
	j.t.Helper()
	Eventually(j.t, func() error {
		if !j.HasEnded() {
			return fmt.Errorf("%q is still running", j.cmd.Args[1:])
		}
		return nil
	})
	if j.err != nil {
		return fmt.Errorf("%s(%w)", j.stderr.String(), j.err)
	}
	return nil
}

// Signal sends a signal to the job's process group, if the job is running.
func (j *Job) Signal(signal syscall.Signal) {
	if !j.HasEnded() {
		_ = syscall.Kill(-j.cmd.Process.Pid, signal) // it may have ended just now
	}
}

// Kill ends the job and its children as kill -9 does.
func (j *Job) Kill() {
	j.t.Helper()
	j.Signal(syscall.SIGKILL)
	_ = j.Wait() // it has been killed
}
