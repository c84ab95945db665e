package fleet

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/cli/transfer"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/traffic"
)

// bindingDelay is how long an API server may take to learn of the RoleBinding that lets a user forward ports.
const bindingDelay = 5 * time.Second

// OpenOptions say how to reach a volume at Vice.
type OpenOptions struct {
	transfer.Options
	// Write asks for the right to change it.
	Write bool
	// Servers, if there are any, are dialled instead of a port-forward.
	Servers []string
}

// Open connects to a volume at Vice, under the user's own rights. The operator certifies a key
// that stays in memory, for that volume alone. The caller must close the volume.
func (f *Fleet) Open(ctx context.Context, to Reference, options OpenOptions) (*transfer.Volume, error) {
	d := &viceDialer{fleet: f, to: to, mode: v1alpha1.ReadOnly, servers: options.Servers, pacer: traffic.NewPacer(traffic.Limits{})}
	if options.Write {
		d.mode = v1alpha1.ReadWrite
	}
	if err := d.certify(ctx); err != nil {
		return nil, err
	}
	return transfer.Open(ctx, d.dial, d.grant.VolumeName, options.Options)
}

// viceDialer makes the connections to one volume, one at a time.
type viceDialer struct {
	fleet   *Fleet
	to      Reference
	mode    v1alpha1.AccessMode
	servers []string
	pacer   *traffic.Pacer

	grant    *v1alpha1.CodaAccessRequestStatus
	security rpc.Security
	// granted and renewAt are by this machine's clock, which need not agree with the cluster's.
	granted, renewAt time.Time
}

// certify gets a new certificate, for which the user's rights are checked again.
func (d *viceDialer) certify(ctx context.Context) error {
	key, request, err := pki.NewRequest("kubectl")
	if err != nil {
		return err
	}
	grant, err := d.fleet.request(ctx, d.to, d.mode, request)
	if err != nil {
		return err
	}
	if d.grant != nil && grant.VolumeName != d.grant.VolumeName {
		return refusedError{"the volume has been replaced by another of the same name"}
	}
	d.grant, d.granted, d.security = grant, time.Now(), rpc.Security{Insecure: true}
	if d.renewAt = d.granted.Add(time.Hour); grant.Certificate == "" {
		return nil
	}
	files := pki.Files{CA: []byte(grant.CABundle), Cert: []byte(grant.Certificate), Key: key}
	id, err := files.Identity()
	// Without its monotonic reading, the time also counts while a laptop sleeps.
	d.security, d.renewAt = rpc.Security{Keyring: files.Keyring()}, d.granted.Round(0).Add(id.Expires.Sub(id.Issued)/2)
	return err
}

// dial implements transfer.Dial.
func (d *viceDialer) dial(ctx context.Context) (_ protocol.Service, hangUp func(), err error) {
	if time.Now().After(d.renewAt) {
		if err := d.certify(ctx); err != nil {
			return nil, nil, unlessRefused(err)
		}
	}
	if len(d.servers) > 0 {
		return d.dialAt(ctx, d.servers, func() {})
	}
	failures := []error{fmt.Errorf("the group of CodaVolume %s has no servers", d.grant.Volume)}
	for i, pod := range d.grant.Servers {
		vice, hangUp, err := d.dialPod(ctx, pod)
		if err == nil {
			return vice, hangUp, nil
		}
		failures = append(failures[:i], fmt.Errorf("cannot reach pod %s/%s through the API server: %w", pod.Namespace, pod.Name, err))
	}
	return nil, nil, unlessRefused(errors.Join(failures...))
}

func (d *viceDialer) dialPod(ctx context.Context, pod v1alpha1.ServerPod) (_ protocol.Service, hangUp func(), err error) {
	// The tunnel outlasts the call that happens to open it.
	tunnel, closeTunnel := context.WithCancel(context.WithoutCancel(ctx))
	defer context.AfterFunc(ctx, closeTunnel)()
	for {
		address, err := d.fleet.forward(tunnel, client.ObjectKey{Namespace: pod.Namespace, Name: pod.Name}, strconv.Itoa(int(pod.Port)))
		if err == nil {
			return d.dialAt(ctx, []string{address}, closeTunnel)
		}
		isTooSoon := strings.Contains(err.Error(), "forbidden") && time.Since(d.granted) < bindingDelay
		if !isTooSoon || sleep(ctx, 100*time.Millisecond) != nil {
			closeTunnel()
			return nil, nil, err
		}
	}
}

// dialAt connects to one of servers. It calls release when that has failed, or the connection is ended.
func (d *viceDialer) dialAt(ctx context.Context, servers []string, release func()) (_ protocol.Service, hangUp func(), err error) {
	vice, err := rpc.DialMeasured(ctx, servers, d.security, d.pacer)
	if err != nil {
		release()
		return nil, nil, err
	}
	return vice, func() {
		_ = vice.Close() // Its calls have had their answers, or will be repeated.
		release()
	}, nil
}

// unlessRefused marks an error as worth another try, unless it is a refusal.
func unlessRefused(err error) error {
	if isRefusal(err) {
		return protocol.Errorf(protocol.ErrDenied, "%v", err)
	}
	return protocol.Errorf(protocol.ErrUnavailable, "%v", err)
}
