package controllers_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers"
	"github.com/kubecoda/kubecoda/test/kubetest"
	"github.com/kubecoda/kubecoda/test/loopback"
)

func TestMetricsSpeakForTheFleet(t *testing.T) {
	address := loopback.Free(t)
	r := newRigWith(t, func(cfg *controllers.Config) { cfg.MetricsAddress = address })
	group, pods := r.servingGroup(1)
	volume, n := r.readyVolume("v"), r.addNode("a", map[string]string{"kind": r.id})
	n.enrol(group)
	r.createProfile("default", v1alpha1.HoardProfileSpec{Volume: volume.Name})
	n.report(v1alpha1.NodeReport{
		Backlog:           v1alpha1.Backlog{PendingRecords: 1, PendingBytes: 7, PendingSince: new(metav1.NewTime(nodesTime().Add(-time.Hour)))},
		CertificateExpiry: new(metav1.Unix(2000, 0)),
	})
	want := strings.ReplaceAll(fmt.Sprintf(`
		group_ready{group="ID"} 1
		group_members{group="ID"} 1
		group_ready_members{group="ID"} 1
		group_ca_expiry_timestamp_seconds{group="ID"} %g
		volume_ready{volume="default/ID-v"} 1
		volume_conflicts{volume="default/ID-v"} 0
		profile_hoarded{profile="default/ID"} 0
		profile_selected_nodes{profile="default/ID"} 1
		profile_hoarded_nodes{profile="default/ID"} 0
		nodes{state="Idle"} 1
		nodes{state="Silent"} 0
		node_last_contact_timestamp_seconds{node="ID-a"} %g
		node_pending_bytes{node="ID-a"} 7
		node_pending_since_timestamp_seconds{node="ID-a"} %g
		node_certificate_expiry_timestamp_seconds{node="ID-a"} 2000
		enrolments_total{result="signed"} 1
		`, float64(group.Status.CAExpiry.Unix()), float64(n.coda.LastContact().Unix()), float64(n.coda.PendingSince().Unix())), "ID", r.id)
	if age := n.coda.LastContact().Sub(n.coda.PendingSince()); age.Round(10*time.Minute) != time.Hour {
		t.Errorf("the backlog of a node with a wrong clock is %v old, want an hour", age)
	}
	kubetest.Eventually(t, func() error {
		got, err := fetch(t.Context(), "http://"+address+"/metrics")
		for line := range strings.Lines(strings.TrimSpace(want)) {
			if line = strings.TrimSpace(line); err == nil && !strings.Contains(got, "kubecoda_operator_"+line+"\n") {
				return fmt.Errorf("the metrics lack %s", line)
			}
		}
		return err
	})

	pods.awaitReady(1)
	r.awaitPasses()
	settled := r.writes.Load()
	r.awaitPasses()
	if n := r.writes.Load() - settled; n != 0 {
		t.Errorf("with every kind of object at rest, the operator made %d writes", n)
	}
}
