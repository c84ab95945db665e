//go:build e2e

package e2e

import (
	"os"
	"os/exec"
	"strings"
	"testing"
)

// It changes the chart's values, so it runs before the parallel tests and puts them back.
func TestReadmeStepsWorkAsWritten(t *testing.T) {
	c := shared.Get(t)
	readme, err := os.ReadFile(shared.Repo + "/README.md")
	must(t, err)
	_, steps, _ := strings.Cut(string(readme), "## On Kubernetes")
	_, steps, _ = strings.Cut(steps, "```sh\n")
	steps, _, _ = strings.Cut(steps, "```")

	shell := exec.CommandContext(t.Context(), "bash", "-ec", steps)
	shell.Dir, shell.Env = shared.Repo, append(os.Environ(), "PATH="+c.BinDir()+":"+os.Getenv("PATH"))
	if out, err := shell.CombinedOutput(); err != nil || !strings.Contains(string(out), " UTC ") {
		t.Errorf("the steps end with %v, and print:\n%s", err, out)
	}
	kubectl(t, c, "delete", "pod/notes", "pvc/notes", "--grace-period=1", "--wait=false")
	must(t, c.InstallChart(t.Context()))
}
