package venus

import (
	"context"
	"errors"
	"log/slog"
	"testing"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/test/loopback"
	"github.com/kubecoda/kubecoda/vice"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// startWithVolume returns a node that knows the volume db, whose Vice is at server.
func startWithVolume(t *testing.T, node, cacheDir, server string) *Venus {
	t.Helper()
	v, err := Start(Config{CacheDir: cacheDir, Node: node, Insecure: true, Logger: slog.New(slog.DiscardHandler)})
	check(t, err)
	t.Cleanup(func() { check(t, v.Close()) })
	check(t, v.Attach(t.Context(), Volume{Name: "db", Servers: []string{server}}))
	v.volumes["db"].session.AwaitVerdict(t.Context())
	return v
}

func startVice(t *testing.T) string {
	t.Helper()
	server, err := vice.Start(vice.Config{DataDir: t.TempDir(), Listen: loopback.AnyPort(), Insecure: true, Logger: slog.New(slog.DiscardHandler)})
	check(t, err)
	t.Cleanup(func() { check(t, server.Close()) })
	admin, err := rpc.Dial(t.Context(), []string{server.Addr()}, rpc.Security{Insecure: true})
	check(t, err)
	defer admin.Close()
	_, err = admin.CreateVolume(t.Context(), "db", protocol.Settings{})
	check(t, err)
	return server.Addr()
}

func reserve(ctx context.Context, v *Venus) error {
	done, err := v.Reserve(ctx, "db", "claim", func(context.Context, string) bool { return false })
	if err == nil {
		done()
	}
	return err
}

func TestVolumeFromBeforeReservationsMountsOfflineUntilOneIsKnown(t *testing.T) {
	t.Parallel()
	server := startVice(t)
	upgraded := func(node string) *Venus {
		dir := t.TempDir()
		old := startWithVolume(t, node, dir, server)
		check(t, old.db.Update(registryScope, func(tx *kv.Tx) error {
			reservationRecords.Delete(tx, old.volumes["db"].known.ID[:])
			return nil
		}))
		check(t, old.Close())
		v := startWithVolume(t, node, dir, server)
		v.volumes["db"].setPaused(true)
		return v
	}
	early, fresh := upgraded("early"), startWithVolume(t, "fresh", t.TempDir(), server)
	check(t, reserve(t.Context(), early))
	fresh.volumes["db"].setPaused(true)
	if err := reserve(t.Context(), fresh); !errors.Is(err, protocol.ErrUnavailable) {
		t.Errorf("offline, a node that has never had the claim gets %v", err)
	}

	check(t, reserve(t.Context(), startWithVolume(t, "other", t.TempDir(), server)))
	if err := reserve(t.Context(), upgraded("late")); !errors.Is(err, protocol.ErrUnavailable) {
		t.Errorf("offline, a node that has heard of a reservation gets %v", err)
	}
}

func TestNodeThatHasLostItsCacheGetsItsClaimBack(t *testing.T) {
	t.Parallel()
	server := startVice(t)
	lost := startWithVolume(t, "a", t.TempDir(), server)
	check(t, reserve(t.Context(), lost))
	check(t, lost.Close())
	check(t, reserve(t.Context(), startWithVolume(t, "a", t.TempDir(), server)))
}
