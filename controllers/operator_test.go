package controllers_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/test/kubetest"
	"github.com/kubecoda/kubecoda/test/loopback"
)

func TestStandbyIsReadyAndTakesOver(t *testing.T) {
	r := newRigWith(t, asItIs)
	group := r.createGroup(v1alpha1.VolumeStorageGroupSpec{})
	r.awaitReason(group, v1alpha1.ReasonFounding)

	probes := loopback.Free(t)
	r.startOperator(func(cfg *controllers.Config) {
		cfg.Image, cfg.ProbeAddress = "kubecoda:next", probes
	})
	for _, path := range []string{"/healthz", "/readyz"} {
		kubetest.Eventually(t, func() error {
			_, err := fetch(t.Context(), "http://"+probes+path)
			return err
		})
	}

	set := &appsv1.StatefulSet{ObjectMeta: r.child("-vice")}
	r.await(set, exists)
	if set.Generation != 1 {
		t.Error("the standby has changed the StatefulSet")
	}
	r.stopOperator()
	r.await(set, func() bool { return set.Spec.Template.Spec.Containers[0].Image == "kubecoda:next" })
}

func fetch(ctx context.Context, url string) (string, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return "", err
	}
	req.Close = true
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return "", fmt.Errorf("%s: %s", url, resp.Status)
	}
	body, err := io.ReadAll(resp.Body)
	return string(body), err
}

func TestInsecureOperatorSaysSo(t *testing.T) {
	r := newRigWith(t, func(cfg *controllers.Config) { cfg.Insecure = true })
	group, _ := r.servingGroup(1)
	r.awaitReason(group, v1alpha1.ReasonInsecure)
	volume := r.readyVolume("v")
	_, err := r.dialWith(rpc.Security{Insecure: true}, group.Status.Servers...).Volume(t.Context(), volume.Status.VolumeName)
	r.must(err)

	r.patch(group, `{"spec":{"expose":{}}}`)
	r.awaitMessage(group, v1alpha1.ReasonApplyFailed, "not exposed")
}

func TestBadConfigIsRefused(t *testing.T) {
	for want, cfg := range map[string]controllers.Config{
		"a lifetime":  {Namespace: "n", Image: "i", CALifetime: -1},
		"site label":  {Namespace: "n", Image: "i", SiteLabel: "a b"},
		"a namespace": {Image: "i"},
		"an image":    {Namespace: "n"},
		`"Sometimes"`: {Namespace: "n", Image: "i", ImagePullPolicy: "Sometimes"},
		"negative":    {Namespace: "n", Image: "i", PollInterval: -1},
	} {
		if err := controllers.Run(t.Context(), cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %s", err, want)
		}
	}
}
