package controllers

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

// revoke tells Vice which nodes the spec revokes, and notes them in status. It
// reinstates only those that it has noted, not those that an admin revoked at Vice.
func (r *groupReconciler) revoke(ctx context.Context, c *census, status *v1alpha1.VolumeStorageGroupStatus) error {
	wanted := slices.Sorted(slices.Values(c.group.Spec.RevokedNodes))
	if r.servers.Insecure || len(wanted)+len(status.RevokedNodes) == 0 {
		return nil
	}
	err := errors.New("the group has no leader")
	if c.leader != nil {
		err = r.vice.call(ctx, c.group, []string{c.leader.address}, func(ctx context.Context, vice *rpc.Client) error {
			all, err := vice.Revocations(ctx)
			if err != nil {
				return err
			}
			return syncRevocations(ctx, vice, all.MadeBy(""), wanted, status.RevokedNodes)
		})
	}
	if err != nil && !slices.Equal(wanted, status.RevokedNodes) {
		return err
	}
	status.RevokedNodes = wanted
	return nil
}

// revokeAtHub makes nodes the ones that site has revoked. It goes by the hub's list
// rather than by status, which a cluster that was set up again has lost.
func revokeAtHub(ctx context.Context, hub protocol.Revoker, site string, nodes []string) error {
	own, err := hub.Revocations(ctx)
	if err != nil {
		return err
	}
	var wanted, noted []string
	for _, node := range nodes {
		if !strings.Contains(node, "@") {
			node += "@" + site
		}
		wanted = append(wanted, node)
	}
	for _, revocation := range own {
		noted = append(noted, revocation.Holder)
	}
	return syncRevocations(ctx, hub, own, wanted, noted)
}

// syncRevocations revokes the wanted holders that own lacks, and reinstates the
// noted ones that are not wanted.
func syncRevocations(ctx context.Context, vice protocol.Revoker, own protocol.Revocations, wanted, noted []string) (err error) {
	revoked := make(map[string]bool)
	for _, revocation := range own {
		revoked[revocation.Holder] = !revocation.Reinstated
	}
	for _, node := range wanted {
		if !revoked[node] {
			err = errors.Join(err, vice.Revoke(ctx, node))
		}
	}
	for _, node := range noted {
		if revoked[node] && !slices.Contains(wanted, node) {
			err = errors.Join(err, vice.Reinstate(ctx, node))
		}
	}
	return err
}

// isRevoked holds from when the spec names a node until Vice has reinstated it.
func isRevoked(group *v1alpha1.VolumeStorageGroup, node string) bool {
	return slices.Contains(group.Spec.RevokedNodes, node) || slices.Contains(group.Status.RevokedNodes, node)
}
