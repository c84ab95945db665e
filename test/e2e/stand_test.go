//go:build e2e

package e2e

import (
	"strings"
	"testing"
)

func TestPodsWaitForTheHoardAndKeepTheirOwnFiles(t *testing.T) {
	c := install(t)
	stand := addNode(t, c, "stand", nil)
	kubectl(t, c, "apply", "--filename=test/e2e/testdata/stand.yaml")
	chef := readyPod(t, c, c.Core, "chef")
	publish := func(script string) {
		t.Helper()
		chef.run(script, volume)
		if out := kubectl(t, c, "coda", "hoard", "wait", "menus", patiently); !strings.Contains(out, "as of version") {
			t.Errorf("the wait ends with %q", out)
		}
	}
	want := func(p *pod, script, output string) {
		t.Helper()
		if got := p.output(script); !strings.Contains(got, output) {
			t.Errorf("in pod %s, %s prints %q, want %q", p.name, script, got, output)
		}
	}

	t.Log("Until something is published, both pods wait, and say so.")
	awaitOutput(t, c, "waiting for this node's hoard", "events", "--for=pod/display")
	awaitOutput(t, c, "FailedScheduling", "events", "--for=pod/cashier")
	publish("chmod 755 .; echo soup > menu")
	display, cashier := readyPod(t, c, stand, "display"), readyPod(t, c, stand, "cashier")
	want(display, "cat /menu", "soup")

	t.Log("Each has its own fsGroup, and only its own private files.")
	display.run("umask 007; echo mine > theme", volume)
	cashier.run("umask 007; echo mine > drawer; touch /receipts/first", volume)
	want(display, "stat -c %g /data/theme /data/drawer | xargs", "2000 3000")
	want(display, "cat /data/drawer 2>&1 || true", "Permission denied")
	want(cashier, "cat /data/theme 2>&1 || true", "Permission denied")

	t.Log("The subPath's file is overwritten, and then renamed over. Each time, its container restarts with the new one.")
	publish("echo salad > menu")
	want(display, "cat /data/menu", "salad")
	display.exitAndAwaitRestart()
	want(display, "cat /menu", "salad")
	publish("echo sandwich > next; mv next menu")
	want(display, "cat /data/menu", "sandwich")
	want(display, "grep -c -e salad -e sandwich /menu", "1")
	display.exitAndAwaitRestart()
	want(display, "cat /menu", "sandwich")
}
