package csi_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/csi/internal/catalog"
	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/vicename"
	"github.com/kubecoda/kubecoda/test/kubetest"
)

func TestFilesOfALostGroupAreSalvagedIntoItsSuccessor(t *testing.T) {
	t.Parallel()
	for name, isDeleted := range map[string]bool{"the CodaVolume stays": false, "the CodaVolume is made again": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t)
			atVice := vicename.Of(s.name, "data", "000000000001")
			n, volume := s.join("a", nil), s.volumeAs("data", atVice, v1alpha1.Access{})
			n.startOnline()
			target := n.use("first", volume)
			write(t, target, "synced")
			s.server.awaitBytes(atVice, "synced")
			s.server.stop()
			must(t, os.WriteFile(filepath.Join(target, "logged"), []byte("logged"), 0o644))
			must(t, n.unpublish(target))

			s.server = startSecureServer(t, s.ca, t.TempDir(), s.server.addr)
			kubetest.Eventually(t, func() error {
				status, err := control.GetStatus.Do(t.Context(), n.venus(atVice), control.None{})
				if err == nil && !status.VolumeGone {
					err = errors.New("the node has yet to miss the volume")
				}
				return err
			})
			if isDeleted {
				must(t, s.Delete(t.Context(), volume))
				n.plugin.awaitLog("kept in an archive")
				atVice = vicename.Of(s.name, "data", "000000000002")
				volume = s.volumeAs("data", atVice, v1alpha1.Access{})
				n.awaitCatalog(volume, func(v catalog.Volume) bool { return v.Name == atVice })
			} else {
				s.server.create(atVice)
			}

			target = n.use("second", volume)
			must(t, absent(filepath.Join(target, "logged")))
			_, err := control.Salvage.Do(t.Context(), n.venus(atVice), "")
			must(t, errors.Join(err, holds(target, "synced")))
			s.server.awaitBytes(atVice, "synced"+"logged")
			if answer := n.askToSync("after"); answer != "" {
				t.Errorf("the node answers %q", answer)
			}
		})
	}
}
