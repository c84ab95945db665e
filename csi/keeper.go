package csi

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/probe"
	"github.com/kubecoda/kubecoda/venus"
)

// handOverTimeout is how long the plugin or the keeper, as it stops, waits for the
// other to hold the mounts. Their pods' grace periods are longer.
const handOverTimeout = 100 * time.Second

const registryDir = "plugins_registry"

// RunKeeper holds what must outlive the plugin until ctx ends: Venus's mounts, and
// the registration with kubelet, which an offline node could not make again.
// Unless probeAddress is empty, /readyz there says whether kubelet has registered the driver.
// logger is slog's default if nil.
func RunKeeper(ctx context.Context, dirs Dirs, probeAddress string, logger *slog.Logger) (err error) {
	if err := dirs.check(registryDir); err != nil {
		return err
	}
	log := cmp.Or(logger, slog.Default())
	if err := os.MkdirAll(filepath.Dir(dirs.keeperSocket()), 0o700); err != nil {
		return err
	}
	// A second keeper is refused here, before it can take the first one's registration.
	keeper, err := venus.StartKeeper(dirs.keeperSocket(), log)
	if err != nil {
		return err
	}
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), handOverTimeout)
		defer cancel()
		err = errors.Join(err, keeper.Stop(ctx))
	}()

	r := &registrar{socket: filepath.Join(dirs.KubeletDir, registryDir, v1alpha1.DriverName+"-reg.sock"), endpoint: dirs.csiSocket(), log: log}
	// There is no liveness probe: a keeper that is killed while the plugin is down takes the mounts with it.
	stopProbes, err := probe.Start(ctx, probeAddress, r.check, nil, log)
	if err != nil {
		return err
	}
	defer stopProbes()
	return r.run(ctx)
}
