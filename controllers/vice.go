package controllers

import (
	"context"
	"fmt"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/controllers/internal/workload"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

const (
	// viceTimeout bounds one connection to Vice, with all that is asked on it.
	viceTimeout = 10 * time.Second
	// viceRetry is the longest wait before Vice is asked again after a failure, or
	// while a group changes. A new server's address takes a moment to be routed.
	viceRetry = 2 * time.Second
)

// viceDialer is how the reconcilers reach Vice.
type viceDialer struct {
	api     client.Reader
	servers workload.Builder
}

// call runs use on a connection to one of servers, which belong to group.
func (d viceDialer) call(ctx context.Context, group *v1alpha1.VolumeStorageGroup, servers []string, use func(context.Context, *rpc.Client) error) error {
	security, err := d.security(ctx, group)
	if err != nil {
		return fmt.Errorf("the operator has no certificate: %w", err)
	}
	return callWith(ctx, security, servers, use)
}

func (d viceDialer) security(ctx context.Context, group *v1alpha1.VolumeStorageGroup) (rpc.Security, error) {
	switch {
	case group.Spec.External != nil:
		hub, err := loadSite(ctx, d.api, d.servers.Namespace, group)
		if err != nil {
			return rpc.Security{}, err
		}
		files, err := hub.ca.Issue(pki.Identity{Role: pki.Node, Name: pki.SiteOperator}, pki.CertificateLifetime)
		return rpc.Security{Keyring: files.Keyring()}, err
	case d.servers.Insecure:
		return rpc.Security{Insecure: true}, nil
	}
	secret := d.servers.AdminSecret(group)
	err := d.api.Get(ctx, client.ObjectKeyFromObject(secret), secret)
	return rpc.Security{Keyring: pki.FromData(secret.Data).Keyring()}, err
}

func callWith(ctx context.Context, security rpc.Security, servers []string, use func(context.Context, *rpc.Client) error) error {
	ctx, cancel := context.WithTimeout(ctx, viceTimeout)
	defer cancel()
	vice, err := rpc.Dial(ctx, servers, security)
	if err != nil {
		return err
	}
	defer vice.Close()
	return use(ctx, vice)
}
