package kubectl

import (
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/cli/fleet"
	"github.com/kubecoda/kubecoda/test/kubetest"
	"github.com/kubecoda/kubecoda/test/rig"
)

func nodeIn(status fleet.Status, name string) fleet.Node {
	if i := slices.IndexFunc(status.Nodes, func(n fleet.Node) bool { return n.Name == name }); i >= 0 {
		return status.Nodes[i]
	}
	return fleet.Node{}
}

func TestStatusShowsEachNode(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.report("idle", v1alpha1.NodeReport{LastReport: metav1.NewMicroTime(time.Now().AddDate(-20, 0, 0))})
	u.report("shop", v1alpha1.NodeReport{
		Backlog: v1alpha1.Backlog{PendingRecords: 12, PendingBytes: 3 << 20, PendingSince: new(metav1.NewTime(time.Now().Add(-9 * time.Hour)))},
		Cache:   v1alpha1.CacheReport{UsedBytes: 1 << 30, LimitBytes: 10 << 30},
		Volumes: []v1alpha1.VolumeReport{
			{Name: "a/models", Link: v1alpha1.LinkConnected, Conflicts: 2},
			{Name: "a/logs", Link: v1alpha1.LinkDisconnected, Conflicts: 1, Reason: "no\tanswer \x1b[2J"},
			{Name: "a/prices", Link: v1alpha1.LinkWeak},
		},
		Profiles: []v1alpha1.ProfileReport{
			{Coverage: v1alpha1.Coverage{WantedBytes: 9000, CachedBytes: 9000}},
			{Coverage: v1alpha1.Coverage{WantedBytes: 1000, CachedBytes: 999, Reason: "NoSpace"}},
		},
	})
	u.wantLines(u.run("status"),
		`idle Idle \w+ ago empty - 0 B of 0 B - 0$`, // Its clock is 20 years behind.
		`shop Disconnected \w+ ago 12 records \(3.0 MiB\) 9h ago 1.0 GiB of 10 GiB 99% \(NoSpace\) 3$`,
		`shop: a/logs: no\\tanswer \\x1b\[2J$`)

	var status fleet.Status
	u.decode(&status, "status")
	if shop := nodeIn(status, "shop"); shop.State != "Disconnected" || shop.Current.PendingBytes != 3<<20 || shop.Current.Hoard.CachedBytes != 9999 {
		t.Errorf("got %+v with %+v", shop, shop.Current)
	}
}

// No operator runs, and no event tells of the silence.
func TestWatchShowsANodeFallSilent(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	watch := u.command("kubectl-coda", "status", "--watch", "-o", "json")
	watch.Stderr = t.Output()
	output, err := watch.StdoutPipe()
	rig.Check(t, errors.Join(err, watch.Start()))
	defer time.AfterFunc(rig.Patience, func() { _ = watch.Process.Kill() }).Stop()
	lines := json.NewDecoder(output)
	await := func(state string) fleet.Node {
		for {
			var status fleet.Status
			rig.Check(t, lines.Decode(&status))
			if node := nodeIn(status, "ship"); node.State == state && !node.LastContact.IsZero() {
				return node
			}
		}
	}

	report := v1alpha1.NodeReport{Backlog: v1alpha1.Backlog{PendingRecords: 4}, Volumes: []v1alpha1.VolumeReport{{Link: v1alpha1.LinkConnected}}}
	u.report("ship", report)
	await("Connected")
	report.ReportIntervalSeconds = 1
	u.report("ship", report)
	if node := await("Silent"); node.Current != nil || node.LastReport.PendingRecords != 4 {
		t.Errorf("got %+v", node)
	}
	u.wantLines(u.run("status"), `ship Silent \w+ ago \? \? \? \? \?$`, `ship: its present state is unknown; .* was 4 records`)
	rig.Check(t, errors.Join(watch.Process.Signal(os.Interrupt), watch.Wait()))
}

// sync runs the command, and has the node answer it with a report.
func (u *user) sync(name, failure string, report v1alpha1.NodeReport, flags ...string) (string, error) {
	u.t.Helper()
	request := func() string {
		var node v1alpha1.CodaNode
		rig.Check(u.t, u.Get(u.t.Context(), client.ObjectKey{Name: name}, &node))
		return node.Annotations[v1alpha1.SyncAnnotation]
	}
	var output strings.Builder
	earlier, cmd := request(), u.command("kubectl-coda", append([]string{"sync", "--node", name}, flags...)...)
	cmd.Stdout, cmd.Stderr = &output, &output
	rig.Check(u.t, cmd.Start())
	kubetest.Eventually(u.t, func() error {
		if request() == earlier {
			return errors.New("the node has not been asked")
		}
		return nil
	})
	report.Sync = &v1alpha1.SyncReport{Request: request(), Error: failure}
	u.report(name, report)
	err := cmd.Wait()
	return output.String(), err
}

func TestSyncSaysWhetherANodeCanRetire(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.report("ferry", v1alpha1.NodeReport{})
	writing := v1alpha1.NodeReport{Volumes: []v1alpha1.VolumeReport{{Name: "a/logs", Writable: true}}}
	for _, c := range []struct {
		failure, want string
		report        v1alpha1.NodeReport
		flags         []string
	}{
		{failure: "a/logs is full", want: "Error: ferry is not safe to retire: a/logs is full"},
		{report: writing, want: "Error: .* its pods can write to a/logs; drain it"},
		{report: v1alpha1.NodeReport{Backlog: v1alpha1.Backlog{PendingRecords: 2}}, want: "Error: .* has grown to 2 records"},
		{report: writing, flags: []string{"--allow-writers"}, want: "Vice has the changes that were made on ferry until now"},
		{want: "ferry is safe to retire"},
	} {
		output, err := u.sync("ferry", c.failure, c.report, c.flags...)
		u.wantLines(output, c.want)
		if _, failed := errors.AsType[*exec.ExitError](err); failed != strings.HasPrefix(c.want, "Error") {
			t.Errorf("%q came with %v", output, err)
		}
	}

	t.Log("The last good answer does not stand for a node that gives no new one.")
	u.wantRefusal("sync --node ferry --timeout 300ms", "not safe to retire", "has not answered in 300ms")
	u.wantRefusal("sync --node fery", `no node named "fery"`)
}

func TestVersionAndCompletion(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.create(&v1alpha1.CodaVolume{ObjectMeta: u.named("models")})
	u.report("kiosk", v1alpha1.NodeReport{})
	u.wantLines(u.run("--version")+rig.Coda(t, "--version"), `kubectl coda version \S`, `coda version \S`)
	u.wantLines(rig.Coda(t, "completion", "bash"), `# bash completion`)
	for line, want := range map[string]string{"sy": `sync\t`, "sync --node ": `kiosk\tIdle`, "conflicts show ": `models$`} {
		output, err := rig.Run(u.command("kubectl_complete-coda", strings.Split(line, " ")...))
		rig.Check(t, err)
		u.wantLines(output, want)
	}
}
