package coverage

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

func TestOnlyACurrentAndCompleteReportCounts(t *testing.T) {
	now := time.Now()
	profile := &v1alpha1.HoardProfile{ObjectMeta: metav1.ObjectMeta{UID: "u", Generation: 2}}
	type status = v1alpha1.CodaNodeStatus
	for what, c := range map[string]struct {
		spoil func(*status)
		want  string
	}{
		"complete":           {func(*status) {}, v1alpha1.CoverageHoarded},
		"earlier generation": {func(s *status) { s.Profiles[0].Generation = 1 }, v1alpha1.CoveragePending},
		"earlier profile":    {func(s *status) { s.Profiles[0].UID = "old" }, v1alpha1.CoveragePending},
		"earlier volume":     {func(s *status) { s.Profiles[0].VolumeName = "old" }, v1alpha1.CoveragePending},
		"no report":          {func(s *status) { *s = status{} }, v1alpha1.CoveragePending},
		"no version":         {func(s *status) { s.Profiles[0].Version = 0 }, v1alpha1.CoveragePending},
		"cut off from Vice":  {func(s *status) { s.Volumes[0].Link = v1alpha1.LinkDisconnected }, v1alpha1.CoverageDisconnected},
		"a reason":           {func(s *status) { s.Profiles[0].Reason = "NoSuchPath" }, v1alpha1.CoverageIncomplete},
		"a missing file":     {func(s *status) { s.Profiles[0].WantedFiles = 1 }, v1alpha1.CoverageIncomplete},
		"not listed":         {func(s *status) { s.Profiles[0].UnlistedDirs = 1 }, v1alpha1.CoverageIncomplete},
		"overdue":            {func(s *status) { s.LastReport.Time = now.Add(-11 * time.Minute) }, v1alpha1.CoverageSilent},
	} {
		var node v1alpha1.CodaNode
		node.Status.LastReport.Time = now.Add(-9 * time.Minute)
		node.Status.Profiles = []v1alpha1.ProfileReport{{UID: "u", Generation: 2, VolumeName: "v", Version: 7}}
		node.Status.Volumes = []v1alpha1.VolumeReport{{VolumeName: "v", Link: v1alpha1.LinkWeak}, {VolumeName: "other", Link: v1alpha1.LinkDisconnected}}
		c.spoil(&node.Status)
		got := Of(profile, "v", "n", &node, now)
		hoarded := Sum([]v1alpha1.NodeCoverage{got}, new(v1alpha1.HoardProfileStatus)).Status == metav1.ConditionTrue
		if got.State != c.want || hoarded != (what == "complete") {
			t.Errorf("%s: the node is %s, and Hoarded is %v", what, got.State, hoarded)
		}
	}
}

func TestHoardedStatesTheVersionThatAllNodesHave(t *testing.T) {
	nodes := []v1alpha1.NodeCoverage{{Name: "a", State: v1alpha1.CoverageHoarded, Version: 9}, {Name: "b", State: v1alpha1.CoverageHoarded, Version: 7}}
	var status v1alpha1.HoardProfileStatus
	if condition := Sum(nodes, &status); status.Version != 7 || !strings.Contains(condition.Message, "version 7") {
		t.Errorf("the version is %d, and the message %q", status.Version, condition.Message)
	}
}

func TestStatusStaysSmallAndNamesTheWorst(t *testing.T) {
	for lacking, want := range map[int]string{1: "99%", 1000: "50%"} {
		nodes := make([]v1alpha1.NodeCoverage, 1000)
		for i := range nodes {
			nodes[i] = v1alpha1.NodeCoverage{Name: fmt.Sprintf("shop-%04d", i), State: v1alpha1.CoverageHoarded}
			if i >= len(nodes)-lacking {
				nodes[i].State = v1alpha1.CoverageIncomplete
				nodes[i].Coverage = v1alpha1.Coverage{WantedBytes: 2 << 40, CachedBytes: 1 << 40, Reason: "NoSpace", Detail: strings.Repeat("x", 256)}
			}
		}
		var status v1alpha1.HoardProfileStatus
		status.Conditions = append(status.Conditions, Sum(nodes, &status))
		text, err := json.Marshal(status)
		if err != nil || len(text) > 5000 {
			t.Errorf("the status has %d bytes (%v)", len(text), err)
		}
		if status.Coverage != want || int(status.HoardedNodes) != 1000-lacking || status.Nodes[0].Name != fmt.Sprintf("shop-%04d", 1000-lacking) {
			t.Errorf("with %d nodes lacking files, the status is %s", lacking, text)
		}
	}
}

func TestWarningsReachACompleteProfile(t *testing.T) {
	nodes := make([]v1alpha1.NodeCoverage, 20)
	for i := range nodes {
		nodes[i] = v1alpha1.NodeCoverage{Name: fmt.Sprint("shop-", i), State: v1alpha1.CoverageHoarded}
		nodes[i].Warning = "nothing in models has matched *.onx"
	}
	nodes[9].UnguaranteedBytes = 1 << 20
	var status v1alpha1.HoardProfileStatus
	condition := Sum(nodes, &status)
	if condition.Status != metav1.ConditionTrue || status.Nodes[0].Name != "shop-9" {
		t.Errorf("Hoarded is %s, and %s is listed first", condition.Status, status.Nodes[0].Name)
	}
	for _, words := range []string{"may be evicted, as on shop-9", "*.onx"} {
		if !strings.Contains(condition.Message, words) {
			t.Errorf("the message %q lacks %q", condition.Message, words)
		}
	}
}
