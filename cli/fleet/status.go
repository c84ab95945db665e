package fleet

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// Status is the fleet at a glance. Scripts depend on its JSON.
type Status struct {
	Groups []Group `json:"groups"`
	Nodes  []Node  `json:"nodes"`
}

// Group is a VolumeStorageGroup.
type Group struct {
	Name string `json:"name"`
	// State is the reason of its Ready condition.
	State        string `json:"state"`
	Members      int    `json:"members"`
	ReadyMembers int    `json:"readyMembers"`
}

// Node has either Current figures or, if it is silent, those of its LastReport.
type Node struct {
	Name string `json:"name"`
	// State is Connected, Weak, Disconnected, Idle, Revoked, Silent or NodeGone.
	State       string    `json:"state"`
	Reason      string    `json:"reason,omitempty"`
	LastContact time.Time `json:"lastContact,omitzero"`
	Current     *Figures  `json:"current,omitempty"`
	LastReport  *Figures  `json:"lastReport,omitempty"`
}

// Figures sum up a node's report.
type Figures struct {
	PendingRecords int64     `json:"pendingRecords"`
	PendingBytes   int64     `json:"pendingBytes"`
	PendingSince   time.Time `json:"pendingSince,omitzero"`
	CacheBytes     int64     `json:"cacheBytes"`
	CacheLimit     int64     `json:"cacheLimit"`
	// Hoard is absent if no profile is in force.
	Hoard     *v1alpha1.Coverage `json:"hoard,omitempty"`
	Conflicts int64              `json:"conflicts"`
}

// Status returns the present status.
func (f *Fleet) Status(ctx context.Context) (Status, error) { return readStatus(ctx, f.api) }

// Watch calls show with the status at once and then every second, until ctx ends
// or show fails. A node falls silent without any event, so only a clock can tell.
func (f *Fleet) Watch(ctx context.Context, show func(Status) error) error {
	// The cache would wait for ever for rights that the user lacks.
	if _, err := f.Status(ctx); err != nil {
		return err
	}
	objects, err := cache.New(f.config, cache.Options{Scheme: f.api.Scheme(), Mapper: f.api.RESTMapper()})
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	go func() { _ = objects.Start(ctx) }() // Only a second start fails.
	objects.WaitForCacheSync(ctx)
	for tick := time.Tick(time.Second); ; {
		status, err := readStatus(ctx, objects)
		if ctx.Err() != nil {
			return nil // Being stopped is how a watch ends.
		}
		if err != nil {
			return err
		}
		if err := show(status); err != nil {
			return err
		}
		select {
		case <-tick:
		case <-ctx.Done():
		}
	}
}

func readStatus(ctx context.Context, api client.Reader) (Status, error) {
	var (
		groups v1alpha1.VolumeStorageGroupList
		nodes  v1alpha1.CodaNodeList
	)
	if err := errors.Join(api.List(ctx, &groups), api.List(ctx, &nodes)); err != nil {
		return Status{}, err
	}
	status, now := Status{Groups: []Group{}, Nodes: []Node{}}, time.Now()
	for _, group := range groups.Items {
		status.Groups = append(status.Groups, Group{
			Name: group.Name, State: cmp.Or(readyReason(group.Status.Conditions), "Unknown"),
			Members: len(group.Status.Members), ReadyMembers: int(group.Status.ReadyReplicas),
		})
	}
	for i := range nodes.Items {
		status.Nodes = append(status.Nodes, describe(&nodes.Items[i], now))
	}
	slices.SortFunc(status.Groups, func(a, b Group) int { return cmp.Compare(a.Name, b.Name) })
	slices.SortFunc(status.Nodes, func(a, b Node) int { return cmp.Compare(a.Name, b.Name) })
	return status, nil
}

func readyReason(conditions []metav1.Condition) string {
	if ready := meta.FindStatusCondition(conditions, v1alpha1.ConditionReady); ready != nil {
		return ready.Reason
	}
	return ""
}

// describe goes by the report itself, so that it is right while the operator is down.
func describe(n *v1alpha1.CodaNode, now time.Time) Node {
	node := Node{Name: n.Name, LastContact: n.LastContact().UTC()}
	node.State, node.Reason = worstLink(n.Status.Volumes)
	switch {
	case !n.IsSilent(now):
		node.Current = sumUp(n)
	case node.LastContact.IsZero():
		node.State = v1alpha1.ReasonSilent
	default:
		node.State, node.Reason, node.LastReport = v1alpha1.ReasonSilent, "", sumUp(n)
	}
	switch verdict := readyReason(n.Status.Conditions); verdict {
	case v1alpha1.ReasonRevoked, v1alpha1.ReasonNodeGone, v1alpha1.ReasonNotRegistered, v1alpha1.ReasonPluginDown:
		node.State = verdict
	}
	return node
}

// worstLink returns the worst state of any volume's link, and a volume's trouble.
func worstLink(volumes []v1alpha1.VolumeReport) (state, reason string) {
	order := []v1alpha1.Link{v1alpha1.ReasonIdle, v1alpha1.LinkConnected, v1alpha1.LinkWeak, v1alpha1.LinkDisconnected}
	worst := 0
	for _, volume := range volumes {
		rank := slices.Index(order, volume.Link)
		if volume.Reason != "" && (reason == "" || rank > worst) {
			reason = volume.Name + ": " + volume.Reason
		}
		worst = max(worst, rank)
	}
	return string(order[worst]), reason
}

func sumUp(n *v1alpha1.CodaNode) *Figures {
	report := n.Status.NodeReport
	figures := &Figures{
		PendingRecords: report.PendingRecords, PendingBytes: report.PendingBytes, PendingSince: n.PendingSince().UTC(),
		CacheBytes: report.Cache.UsedBytes, CacheLimit: report.Cache.LimitBytes,
	}
	for _, volume := range report.Volumes {
		figures.Conflicts += volume.Conflicts
	}
	if len(report.Profiles) > 0 {
		figures.Hoard = new(v1alpha1.Coverage)
	}
	for _, profile := range report.Profiles {
		sum := figures.Hoard
		sum.WantedFiles += profile.WantedFiles
		sum.WantedBytes += profile.WantedBytes
		sum.CachedFiles += profile.CachedFiles
		sum.CachedBytes += profile.CachedBytes
		sum.UnlistedDirs += profile.UnlistedDirs
		if sum.Reason == "" {
			sum.Reason, sum.Detail = profile.Reason, profile.Detail
		}
	}
	return figures
}
