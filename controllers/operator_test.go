package controllers_test

import (
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

func TestStandbyIsReadyAndTakesOver(t *testing.T) {
	r := newRig(t)
	group := r.createGroup(v1alpha1.VolumeStorageGroupSpec{})
	r.awaitReason(group, v1alpha1.ReasonFounding)

	free, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	r.must(err)
	r.must(free.Close())
	r.startOperator(func(cfg *controllers.Config) {
		cfg.Image, cfg.ProbeAddress = "kubecoda:next", free.Addr().String()
	})
	for _, path := range []string{"/healthz", "/readyz"} {
		kubetest.Eventually(t, func() error { return probe(t, "http://"+free.Addr().String()+path) })
	}

	set := &appsv1.StatefulSet{ObjectMeta: r.child("-vice")}
	r.await(set, exists)
	if set.Generation != 1 {
		t.Error("the standby has changed the StatefulSet")
	}
	r.stopOperator()
	r.await(set, func() bool { return set.Spec.Template.Spec.Containers[0].Image == "kubecoda:next" })
}

func probe(t *testing.T, url string) error {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("%s: %s", url, resp.Status)
	}
	return nil
}

func TestBadConfigIsRefused(t *testing.T) {
	for want, cfg := range map[string]controllers.Config{
		"--insecure":  {Namespace: "n", Image: "i"},
		"a namespace": {Insecure: true, Image: "i"},
		"an image":    {Insecure: true, Namespace: "n"},
		`"Sometimes"`: {Insecure: true, Namespace: "n", Image: "i", ImagePullPolicy: "Sometimes"},
		"negative":    {Insecure: true, Namespace: "n", Image: "i", PollInterval: -1},
	} {
		if err := controllers.Run(t.Context(), cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %s", err, want)
		}
	}
}
