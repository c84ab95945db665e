package csi_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

// shops returns the labels of the nodes that the site's profiles select, and no other site's.
func (s *site) shops() map[string]string { return map[string]string{"shop": s.name} }

func (s *site) profile(namespace, name string, volume *v1alpha1.CodaVolume, entry v1alpha1.HoardEntry) *v1alpha1.HoardProfile {
	s.t.Helper()
	profile := &v1alpha1.HoardProfile{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name},
		Spec:       v1alpha1.HoardProfileSpec{Volume: keyOf(volume), NodeSelector: s.shops(), Entries: []v1alpha1.HoardEntry{entry}},
	}
	s.add(profile)
	return profile
}

// awaitCoverage waits for a report on the present generation of a profile.
func (m *member) awaitCoverage(profile *v1alpha1.HoardProfile, reason string) (coverage v1alpha1.Coverage) {
	m.t.Helper()
	m.awaitReport(func(r v1alpha1.NodeReport) bool {
		for _, p := range r.Profiles {
			if p.Name == keyOf(profile) && p.UID == profile.UID && p.Generation == profile.Generation {
				coverage = p.Coverage
				return p.Reason == reason
			}
		}
		return false
	})
	return coverage
}

// awaitHoard waits until Venus itself has so many profiles and cached files.
func (m *member) awaitHoard(volume *v1alpha1.CodaVolume, profiles int, files int64) {
	m.t.Helper()
	kubetest.Eventually(m.t, func() error {
		hoard, err := control.GetHoard.Do(m.t.Context(), m.venus(volume.Status.VolumeName), control.None{})
		if err == nil && (len(hoard.Profiles) != profiles || hoard.CachedFiles != files) {
			err = fmt.Errorf("the hoard is %+v", hoard)
		}
		return err
	})
}

func TestProfilesNeedNoPod(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	core, shop, volume := s.join("core", nil), s.join("shop", nil), s.volume("models", v1alpha1.Access{})
	core.startOnline()
	shop.startOnline()
	source := core.use("trainer", volume)
	publish := func(dir string) {
		must(t, os.MkdirAll(filepath.Join(source, dir), 0o755))
		write(t, filepath.Join(source, dir), dir)
	}
	for _, dir := range []string{"one", "two", "cold"} {
		publish(dir)
	}
	s.server.awaitBytes(volume.Status.VolumeName, "onetwocold")

	t.Log("A label brings a profile into force. One from a namespace without access stays out.")
	s.profile("default", s.name, volume, v1alpha1.HoardEntry{Path: "cold"})
	asShop := fmt.Sprintf(`{"metadata": {"labels": {"shop": %q}}}`, s.name)
	profile := s.profile(s.name, "current", volume, v1alpha1.HoardEntry{Path: "one"})
	s.patch(shop.object, asShop)
	if got, want := shop.awaitCoverage(profile, ""), (v1alpha1.Coverage{WantedFiles: 1, WantedBytes: 3, CachedFiles: 1, CachedBytes: 3}); got != want {
		t.Errorf("the coverage is %+v, want %+v", got, want)
	}

	t.Log("An edit takes effect, and a bad profile spoils no other.")
	bad := s.profile(s.name, "bad", volume, v1alpha1.HoardEntry{Path: ".", Include: []string{"[oops"}})
	s.patch(profile, `{"spec": {"entries": [{"path": "two"}, {"path": "later"}]}}`)
	if got := shop.awaitCoverage(bad, "Failed"); !strings.Contains(got.Detail, "[oops") {
		t.Errorf("the bad profile has %+v", got)
	}
	shop.awaitCoverage(profile, "NoSuchPath")

	t.Log("It stays in force across a restart without the API server.")
	shop.crash()
	shop.startOffline()
	publish("later")
	shop.awaitHoard(volume, 1, 2)

	t.Log("With Vice gone too, the node's first pod reads what is hoarded, and only that.")
	s.server.stop()
	target := shop.publish(shop.inline("till", s.name, "models"))
	must(t, errors.Join(holds(filepath.Join(target, "two"), "two"), holds(filepath.Join(target, "later"), "later")))
	if err := holds(filepath.Join(target, "cold"), "cold"); !errors.Is(err, syscall.ETIMEDOUT) {
		t.Errorf("a file that is not hoarded gives %v", err)
	}

	t.Log("A profile ends with the label, and with its deletion.")
	shop.stop(syscall.SIGTERM)
	shop.startOnline()
	s.patch(shop.object, `{"metadata": {"labels": {"shop": null}}}`)
	shop.awaitHoard(volume, 0, 0)
	s.patch(shop.object, asShop)
	shop.awaitHoard(volume, 1, 2)
	must(t, s.Delete(t.Context(), profile))
	shop.awaitHoard(volume, 0, 0)
	shop.awaitReport(func(r v1alpha1.NodeReport) bool { return len(r.Profiles) == 1 && r.Profiles[0].Name == keyOf(bad) })
}

func TestProfileWaitsForVice(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	shop, volume := s.join("shop", s.shops()), s.volume("models", v1alpha1.Access{})
	s.server.stop()
	profile := s.profile(s.name, "all", volume, v1alpha1.HoardEntry{Path: "."})
	shop.startOnline()
	shop.awaitCatalog(volume, func(v catalog.Volume) bool { return len(v.Profiles) == 1 })
	shop.awaitCoverage(profile, "Offline")

	startSecureServer(t, s.ca, s.server.dataDir, s.server.addr)
	shop.awaitCoverage(profile, "")
}
