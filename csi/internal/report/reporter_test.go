package report_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"sync/atomic"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/csi/internal/report"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

func TestMain(m *testing.M) { os.Exit(kubetest.Main(m)) }

// idleNode has many volumes, and cannot sync.
type idleNode struct{}

func (idleNode) Sync(context.Context) error { return errors.New("the link is down") }

func (idleNode) Survey(context.Context) (r v1alpha1.NodeReport) {
	for i := range 500 {
		name := fmt.Sprint("volume-", i)
		r.Volumes = append(r.Volumes, v1alpha1.VolumeReport{Name: "shop/" + name, VolumeName: name, Link: v1alpha1.LinkConnected, Mounted: true})
	}
	return r
}

// meteredConn counts the bytes of both directions.
type meteredConn struct {
	net.Conn

	bytes *atomic.Int64
}

func (c meteredConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.bytes.Add(int64(n))
	return n, err
}

func (c meteredConn) Write(p []byte) (int, error) {
	c.bytes.Add(int64(len(p)))
	return c.Conn.Write(p)
}

// reporting is a running reporter.
type reporting struct {
	*kubetest.Cluster

	t     *testing.T
	node  v1alpha1.CodaNode
	bytes atomic.Int64
}

func start(t *testing.T, name string, interval time.Duration) *reporting {
	t.Helper()
	r := &reporting{Cluster: kubetest.Get(t), t: t, node: v1alpha1.CodaNode{ObjectMeta: metav1.ObjectMeta{Name: name}}}
	config := r.As("kubecoda-node")
	config.Impersonate.Extra = map[string][]string{"authentication.kubernetes.io/node-name": {name}}
	config.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		return meteredConn{conn, &r.bytes}, err
	}
	ended := make(chan error)
	go func() {
		ended <- report.Run(t.Context(), report.Config{
			Kubernetes: config, Node: name, Source: idleNode{}, Interval: interval,
			Peers: func([]v1alpha1.Peer) {}, Log: slog.New(slog.NewTextHandler(t.Output(), nil)),
		})
	}()
	t.Cleanup(func() {
		if err := errors.Join(<-ended, r.Delete(context.Background(), &r.node)); err != nil {
			t.Error(err)
		}
	})
	r.awaitReport()
	return r
}

func (r *reporting) awaitReport() {
	r.t.Helper()
	last := r.node.Status.LastReport
	kubetest.Eventually(r.t, func() error {
		err := r.Get(r.t.Context(), client.ObjectKeyFromObject(&r.node), &r.node)
		if err == nil && r.node.Status.LastReport.Equal(&last) {
			err = errors.New("there is no new report")
		}
		return err
	})
}

func TestHeartbeatIsSmallWithManyVolumes(t *testing.T) {
	t.Parallel()
	r := start(t, "idle", time.Second)
	// A watch that starts late costs one more reading of the whole object.
	kubetest.Eventually(t, func() error {
		r.awaitReport()
		before := r.bytes.Load()
		r.awaitReport()
		cost := r.bytes.Load() - before
		if t.Logf("a report on %d volumes took %d bytes", len(r.node.Status.Volumes), cost); cost > 3000 {
			return errors.New("that is too many")
		}
		return nil
	})
}

func TestNodeAnswersTheCluster(t *testing.T) {
	t.Parallel()
	r := start(t, "asked", time.Hour)
	patch := func(text string) client.Patch { return client.RawPatch(types.MergePatchType, []byte(text)) }

	t.Log("A request to sync gets the cause of its failure.")
	if err := r.Patch(t.Context(), &r.node, patch(`{"metadata": {"annotations": {"kubecoda.io/sync": "1"}}}`)); err != nil {
		t.Fatal(err)
	}
	r.awaitReport()
	if got := r.node.Status.Sync; got == nil || *got != (v1alpha1.SyncReport{Request: "1", Error: "the link is down"}) {
		t.Errorf("the answer is %+v", got)
	}

	t.Log("A node that is taken for silent reports at once, and leaves the operator's fields alone.")
	err := r.Status().Patch(t.Context(), &r.node, patch(`{"status": {"conditions": [
		{"type": "Ready", "status": "Unknown", "reason": "Silent", "message": "", "lastTransitionTime": "2020-01-01T00:00:00Z"}]}}`))
	if err != nil {
		t.Fatal(err)
	}
	if r.awaitReport(); len(r.node.Status.Conditions) != 1 {
		t.Errorf("the conditions are %+v", r.node.Status.Conditions)
	}
}
