package cluster

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
)

// A janitor is a process that removes the cluster if its owner dies. It learns of
// that from a pipe, so a panic, a test timeout and SIGKILL all count.
type janitor struct {
	cmd      *exec.Cmd
	lifeline io.WriteCloser
}

func startJanitor(name string) (*janitor, error) {
	cmd := reexec(roleJanitor, name)
	cmd.Stderr = os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // out of reach of Ctrl-C
	lifeline, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	return &janitor{cmd, lifeline}, cmd.Start()
}

// dismiss ends the janitor and leaves the cluster as it is.
func (j *janitor) dismiss() error {
	_, err := io.WriteString(j.lifeline, "dismissed")
	return errors.Join(err, j.lifeline.Close(), j.cmd.Wait())
}

func runJanitor(name string) error {
	signal.Ignore(syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	message, err := io.ReadAll(os.Stdin)
	if len(message) > 0 {
		return nil
	}
	return errors.Join(err, Down(name))
}
