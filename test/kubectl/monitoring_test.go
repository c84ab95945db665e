package kubectl

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"regexp"
	"slices"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/yaml"
	"sigs.k8s.io/controller-runtime/pkg/metrics"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/test/kubetest"
	"github.com/kubecoda/kubecoda/test/rig"
	"github.com/kubecoda/kubecoda/venus"
	"github.com/kubecoda/kubecoda/vice"
)

var quiet = slog.New(slog.DiscardHandler)

// query is an expression, and the text that shows its results.
type query struct{ expr, text string }

var (
	metricName = regexp.MustCompile(`kubecoda_\w+`)
	labelName  = regexp.MustCompile(`(?:\$labels\.|\{\{|by \(|\{)(\w+)`)
)

// It is not parallel, since the other tests play the operator.
func TestAlertsAndDashboardNameOnlyWhatIsExported(t *testing.T) {
	queries := append(alertQueries(t), dashboardQueries(t)...)
	startOperator(t)
	exporters := append(startViceAndVenus(t), metrics.Registry)
	kubetest.Eventually(t, func() error {
		families, err := exporters.Gather()
		for _, q := range queries {
			err = errors.Join(err, q.check(families))
		}
		return err
	})
}

func (q query) check(families []*dto.MetricFamily) error {
	names, labels := metricName.FindAllString(q.expr, -1), []string{"node", "pod"} // The PodMonitor adds these.
	if len(names) == 0 {
		return fmt.Errorf("%q names no metric", q.expr)
	}
	for _, name := range names {
		i := slices.IndexFunc(families, func(f *dto.MetricFamily) bool { return f.GetName() == name })
		if i < 0 {
			return fmt.Errorf("%s is not exported", name)
		}
		for _, label := range families[i].GetMetric()[0].GetLabel() {
			labels = append(labels, label.GetName())
		}
	}
	for _, match := range labelName.FindAllStringSubmatch(q.expr+" "+q.text, -1) {
		if !slices.Contains(labels, match[1]) {
			return fmt.Errorf("%q has no label %s", q.expr, match[1])
		}
	}
	return nil
}

func readMonitoring(t *testing.T, name string, into any) {
	text, err := os.ReadFile(kubetest.Path("charts/kubecoda/monitoring/" + name))
	rig.Check(t, errors.Join(err, yaml.Unmarshal(text, into)))
}

func alertQueries(t *testing.T) (queries []query) {
	var file struct {
		Groups []struct {
			Rules []struct {
				Expr        string            `json:"expr"`
				Annotations map[string]string `json:"annotations"`
			} `json:"rules"`
		} `json:"groups"`
	}
	readMonitoring(t, "alerts.yaml", &file)
	for _, rule := range file.Groups[0].Rules {
		queries = append(queries, query{rule.Expr, fmt.Sprint(rule.Annotations)})
	}
	if len(file.Groups) != 1 || len(queries) == 0 {
		t.Fatalf("the alerts are %+v", file)
	}
	return queries
}

func dashboardQueries(t *testing.T) (queries []query) {
	var file struct {
		Panels []struct {
			Targets []struct {
				Expr   string `json:"expr"`
				Legend string `json:"legendFormat"`
			} `json:"targets"`
		} `json:"panels"`
	}
	readMonitoring(t, "dashboard.json", &file)
	for _, panel := range file.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, query{target.Expr, target.Legend})
		}
	}
	if len(queries) == 0 {
		t.Fatal("the dashboard has no queries")
	}
	return queries
}

// startOperator gives the operator one object of each kind to export.
func startOperator(t *testing.T) {
	u, now := newUser(t), new(metav1.Now())
	u.create(
		&v1alpha1.VolumeStorageGroup{ObjectMeta: metav1.ObjectMeta{Name: u.namespace}},
		&v1alpha1.CodaVolume{ObjectMeta: u.named("watched")},
		&v1alpha1.HoardProfile{ObjectMeta: u.named("watched"), Spec: v1alpha1.HoardProfileSpec{Volume: "watched", Entries: []v1alpha1.HoardEntry{{Path: "."}}}},
	)
	u.report("watched", v1alpha1.NodeReport{Backlog: v1alpha1.Backlog{PendingRecords: 1, PendingSince: now}, CertificateExpiry: now})
	ctx, stop := context.WithCancel(context.Background())
	done := make(chan error)
	go func() {
		done <- controllers.Run(ctx, controllers.Config{Kubernetes: u.As("kubecoda-operator"), Namespace: kubetest.Namespace, Image: "kubecoda:test", Logger: quiet})
	}()
	t.Cleanup(func() {
		stop()
		rig.Check(t, <-done)
	})
}

func startViceAndVenus(t *testing.T) prometheus.Gatherers {
	ca, err := pki.NewAuthority(pki.AuthorityLifetime)
	rig.Check(t, err)
	issue := func(role pki.Role) string {
		dir := t.TempDir()
		files, err := ca.Issue(pki.Identity{Role: role, Name: "watched"}, pki.CertificateLifetime)
		rig.Check(t, errors.Join(err, files.Write(dir)))
		return dir
	}
	// No other test has this address, so the port stays free.
	free, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.44:0")
	rig.Check(t, err)
	rig.Check(t, free.Close())
	server, err := vice.Start(vice.Config{DataDir: t.TempDir(), Listen: "127.0.0.1:0", MetricsListen: free.Addr().String(), TLSDir: issue(pki.Member), Logger: quiet})
	rig.Check(t, err)
	t.Cleanup(func() { rig.Check(t, server.Close()) })

	volume := venus.Volume{Name: "watched", Servers: []string{server.Addr()}}
	admin, err := rpc.Dial(t.Context(), volume.Servers, rpc.Security{TLSDir: issue(pki.Admin)})
	rig.Check(t, err)
	_, err = admin.CreateVolume(t.Context(), volume.Name, protocol.Settings{})
	rig.Check(t, errors.Join(err, admin.Close()))
	node, err := venus.Start(venus.Config{CacheDir: t.TempDir(), Node: "watched", TLSDir: issue(pki.Node), Logger: quiet})
	rig.Check(t, err)
	t.Cleanup(func() { rig.Check(t, node.Close()) })
	registry := prometheus.NewRegistry()
	rig.Check(t, errors.Join(node.Attach(t.Context(), volume), registry.Register(node.Metrics())))
	return prometheus.Gatherers{registry, scrape("http://" + free.Addr().String() + "/metrics")}
}

// scrape gathers KubeCoda's metrics from a URL.
func scrape(url string) prometheus.GathererFunc {
	return func() (families []*dto.MetricFamily, _ error) {
		response, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Get(url)
		if err != nil {
			return nil, err
		}
		defer response.Body.Close()
		parser := expfmt.NewTextParser(model.UTF8Validation)
		byName, err := parser.TextToMetricFamilies(response.Body)
		for name, family := range byName {
			if metricName.MatchString(name) {
				families = append(families, family)
			}
		}
		return families, err
	}
}
