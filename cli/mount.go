package cli

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/venus"
)

func newMountCommand() *cobra.Command {
	var (
		config    venus.Config
		server    serverFlags
		cacheSize = sizeFlag(control.DefaultCacheSize)
	)
	cmd := &cobra.Command{
		Use:   "mount VOLUME DIR --server ADDR[,ADDR…] --cache DIR",
		Short: "Mount a volume, and serve it until stopped",
		Long: `Mount a volume, and serve it until SIGTERM, SIGINT or umount ends that. A dead mount at DIR
is cleared first.

A volume that this cache has seen before mounts without a server. Changes that
Vice has yet to get stay in the cache, and are sent at the next mount.

Venus runs in a second process. If that dies, it is started again, and programs
only see a pause. After 20 failures in a row the command gives up, and the mount is dead.

Root's mounts are open to all users, under the files' own modes. Anyone else needs
fusermount3, and gets a private mount without passthrough. Commands that take a DIR accept
any path in the mount, and must run as its user.`,
		Args: arguments("VOLUME", "DIR"),
		RunE: func(cmd *cobra.Command, args []string) error {
			config.CacheSize, config.TLSDir, config.Insecure = max(int64(cacheSize), 1), server.TLSDir, server.Insecure
			return supervised(cmd.Context(), func(ctx context.Context, keeperSocket string) error {
				config.KeeperSocket = keeperSocket
				return mount(ctx, config, venus.Volume{Name: args[0], Servers: server.servers}, args[1])
			})
		},
	}
	server.register(cmd)
	flags := cmd.Flags()
	flags.StringVar(&config.CacheDir, "cache", "", "`directory` for cached files and unsent changes")
	flags.Var(&cacheSize, "cache-size", "most that the cached files may take")
	flags.StringVar(&config.Node, "node", "", "`name` of this machine in conflicts (default: its host name)")
	registerCacheFlags(cmd, &config)
	registerDisconnectAfter(cmd, &config.DisconnectAfter)
	registerUplink(cmd, &config)
	flags.BoolVar(&config.NoPassthrough, "no-passthrough", false, "read large files through the page cache too, as before Linux 6.9")
	_ = cmd.MarkFlagRequired("cache") // the flag exists
	return cmd
}

func mount(ctx context.Context, config venus.Config, volume venus.Volume, dir string) (err error) {
	v, err := venus.Start(config)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, v.Close()) }()
	if len(v.Mounts()) == 0 {
		if err := v.Mount(ctx, volume, dir); err != nil {
			return err
		}
		slog.Info("mounted", "volume", volume.Name, "dir", dir)
	}
	select {
	case <-ctx.Done():
	case <-v.Unmounted(dir):
	case damage := <-v.Failed():
		return errors.Join(damage, v.Leave(ctx)) // the next Venus mounts anew
	}
	return nil
}

func registerDisconnectAfter(cmd *cobra.Command, into *time.Duration) {
	cmd.Flags().DurationVar(into, "disconnect-after", control.DefaultDisconnectAfter, "silence after which Vice counts as unreachable")
}
