package cluster

import (
	"fmt"
	"os"
	"os/exec"
)

// The package runs its helper processes as copies of the calling program, which
// learn their role from argv[0].
const (
	roleMachine = "kubecoda-machine"
	roleJanitor = "kubecoda-janitor"
)

// Init never returns in a helper process, and does nothing in any other.
func Init() {
	var err error
	switch os.Args[0] {
	case roleMachine:
		err = runMachine(os.Args[1])
	case roleJanitor:
		err = runJanitor(os.Args[1])
	default:
		return
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n", os.Args[0], err)
		os.Exit(1)
	}
	os.Exit(0)
}

func reexec(role, arg string) *exec.Cmd {
	return &exec.Cmd{Path: "/proc/self/exe", Args: []string{role, arg}, Dir: "/"}
}
