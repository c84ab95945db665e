package controllers

import (
	"context"
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/metrics"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

const metricPrefix = "kubecoda_operator_"

var (
	groupReady        = gauge("group_ready", "1 while the group serves.", "group")
	groupMembers      = gauge("group_members", "Members that the group has.", "group")
	groupReadyMembers = gauge("group_ready_members", "Members that have caught up.", "group")
	groupCAExpiry     = gauge("group_ca_expiry_timestamp_seconds", "When the group's CA expires.", "group")

	volumeReady     = gauge("volume_ready", "1 while the volume is on its group.", "volume")
	volumeConflicts = gauge("volume_conflicts", "Open conflicts.", "volume")

	profileHoarded       = gauge("profile_hoarded", "1 while every selected node has all of the profile.", "profile")
	profileSelectedNodes = gauge("profile_selected_nodes", "Nodes that are to hoard the profile.", "profile")
	profileHoardedNodes  = gauge("profile_hoarded_nodes", "Nodes that have all of the profile.", "profile")

	nodesByState          = gauge("nodes", "Nodes in each state.", "state")
	nodeLastContact       = gauge("node_last_contact_timestamp_seconds", "When the node last reported.", "node")
	nodePendingBytes      = gauge("node_pending_bytes", "Unsent bytes, by the last report.", "node")
	nodePendingSince      = gauge("node_pending_since_timestamp_seconds", "When the oldest unsent change was made, by the last report.", "node")
	nodeCertificateExpiry = gauge("node_certificate_expiry_timestamp_seconds", "When the node's first certificate expires, by the last report.", "node")
)

func gauge(name, help, label string) *prometheus.Desc {
	return prometheus.NewDesc(metricPrefix+name, help, []string{label}, nil)
}

// fleetMetrics exports the statuses in the cache, so a series goes when its object
// does. It speaks for the nodes that are offline, which nobody can scrape.
type fleetMetrics struct {
	api        client.Reader
	enrolments *prometheus.CounterVec
}

func newFleetMetrics(api client.Reader) *fleetMetrics {
	enrolments := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: metricPrefix + "enrolments_total", Help: "Nodes' requests for certificates that were answered.",
	}, []string{"result"})
	enrolments.WithLabelValues("signed")
	enrolments.WithLabelValues("denied")
	return &fleetMetrics{api, enrolments}
}

// Start implements manager.Runnable. It runs in the leader only, so that sums
// over the operator's pods count nothing twice.
func (m *fleetMetrics) Start(ctx context.Context) error {
	if err := metrics.Registry.Register(m); err != nil {
		return err
	}
	<-ctx.Done()
	metrics.Registry.Unregister(m)
	return nil
}

// Describe implements prometheus.Collector.
func (m *fleetMetrics) Describe(out chan<- *prometheus.Desc) {
	m.enrolments.Describe(out)
	for _, desc := range []*prometheus.Desc{
		groupReady, groupMembers, groupReadyMembers, groupCAExpiry, volumeReady, volumeConflicts,
		profileHoarded, profileSelectedNodes, profileHoardedNodes,
		nodesByState, nodeLastContact, nodePendingBytes, nodePendingSince, nodeCertificateExpiry,
	} {
		out <- desc
	}
}

// Collect implements prometheus.Collector.
func (m *fleetMetrics) Collect(out chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	var (
		groups   v1alpha1.VolumeStorageGroupList
		volumes  v1alpha1.CodaVolumeList
		profiles v1alpha1.HoardProfileList
		nodes    v1alpha1.CodaNodeList
	)
	list := func(all client.ObjectList) error { return m.api.List(ctx, all, client.UnsafeDisableDeepCopy) }
	if err := errors.Join(list(&groups), list(&volumes), list(&profiles), list(&nodes)); err != nil {
		out <- prometheus.NewInvalidMetric(nodesByState, err)
		return
	}
	m.enrolments.Collect(out)
	for _, group := range groups.Items {
		s := series{out, group.Name}
		s.condition(groupReady, group.Status.Conditions, v1alpha1.ConditionReady)
		s.number(groupMembers, int64(len(group.Status.Members)))
		s.number(groupReadyMembers, int64(group.Status.ReadyReplicas))
		s.time(groupCAExpiry, group.Status.CAExpiry)
	}
	for _, volume := range volumes.Items {
		s := series{out, volume.Namespace + "/" + volume.Name}
		s.condition(volumeReady, volume.Status.Conditions, v1alpha1.ConditionReady)
		s.number(volumeConflicts, volume.Status.Conflicts)
	}
	for _, profile := range profiles.Items {
		s := series{out, profile.Namespace + "/" + profile.Name}
		s.condition(profileHoarded, profile.Status.Conditions, v1alpha1.ConditionHoarded)
		s.number(profileSelectedNodes, int64(profile.Status.SelectedNodes))
		s.number(profileHoardedNodes, int64(profile.Status.HoardedNodes))
	}
	collectNodes(out, nodes.Items)
}

func collectNodes(out chan<- prometheus.Metric, nodes []v1alpha1.CodaNode) {
	count := make(map[string]int64)
	for _, node := range nodes {
		count[reasonOf(node.Status.Conditions, v1alpha1.ConditionReady)]++
		s := series{out, node.Name}
		s.time(nodeLastContact, new(metav1.NewTime(node.LastContact())))
		s.number(nodePendingBytes, node.Status.PendingBytes)
		s.time(nodePendingSince, new(metav1.NewTime(node.PendingSince())))
		s.time(nodeCertificateExpiry, node.Status.CertificateExpiry)
	}
	for _, state := range []string{
		v1alpha1.ReasonIdle, v1alpha1.ReasonConnected, v1alpha1.ReasonWeak, v1alpha1.ReasonDisconnected,
		v1alpha1.ReasonNotRegistered, v1alpha1.ReasonPluginDown, v1alpha1.ReasonRevoked, v1alpha1.ReasonSilent, v1alpha1.ReasonNodeGone,
	} {
		series{out, state}.number(nodesByState, count[state])
	}
}

// series sends the gauges that have one label's value.
type series struct {
	out   chan<- prometheus.Metric
	label string
}

func (s series) number(desc *prometheus.Desc, value int64) {
	s.out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value), s.label)
}

func (s series) time(desc *prometheus.Desc, t *metav1.Time) {
	if !t.IsZero() {
		s.number(desc, t.Unix())
	}
}

func (s series) condition(desc *prometheus.Desc, conditions []metav1.Condition, kind string) {
	var value int64
	if meta.IsStatusConditionTrue(conditions, kind) {
		value = 1
	}
	s.number(desc, value)
}
