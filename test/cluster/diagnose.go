package cluster

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// Diagnose returns what a person would look at first after a failure: objects,
// events, and the end of each kubelet's and container's log. Logs are read from
// the nodes' disks, so those of a node that is cut off are there too.
func (c *Cluster) Diagnose(ctx context.Context) string {
	var report strings.Builder
	for _, kinds := range []string{"nodes,pods,pvc", "kubecoda", "events"} {
		out, err := c.Kubectl(ctx, "get", kinds, "--all-namespaces", "--request-timeout=10s")
		if err != nil {
			out = err.Error()
		}
		fmt.Fprintf(&report, "==> %s\n%s\n", kinds, out)
	}
	for _, pattern := range []string{"*/kubelet.log", "*/var/log/pods/*/*/*.log"} {
		logs, _ := filepath.Glob(filepath.Join(c.Dir(), pattern)) // The patterns are well formed.
		for _, log := range logs {
			fmt.Fprintf(&report, "==> %s\n%s\n", log, tail(log, 25))
		}
	}
	return report.String()
}

// tail returns the last n lines of a file, or why it cannot.
func tail(path string, n int) string {
	text, err := os.ReadFile(path)
	if err != nil {
		return err.Error()
	}
	lines := strings.Split(strings.TrimSpace(string(text)), "\n")
	return strings.Join(lines[max(0, len(lines)-n):], "\n")
}
