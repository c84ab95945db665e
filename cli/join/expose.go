package join

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

// expose gives the group the Service that was asked for, and returns where the site reaches Vice.
func (h *Hub) expose(ctx context.Context) (servers []string, _ error) {
	wanted, present := h.request.Expose, h.group.Spec.Expose
	if wanted != "" && present == nil {
		patch := client.RawPatch(types.MergePatchType, fmt.Appendf(nil, `{"spec":{"expose":{"type":%q}}}`, wanted))
		if err := h.api.Patch(ctx, &h.group, patch); err != nil {
			return nil, err
		}
		h.say("The hub's VolumeStorageGroup %s now has a Service of type %s.", h.group.Name, wanted)
	}
	if len(h.request.Servers) > 0 {
		return h.request.Servers, nil
	}
	err := h.await(ctx, func() (err error) {
		servers, err = h.externalAddresses(ctx)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("%w; if you know where the site reaches the hub, give --server", err)
	}
	return servers, nil
}

func (h *Hub) externalAddresses(ctx context.Context) (servers []string, err error) {
	var service corev1.Service
	if err := h.api.Get(ctx, client.ObjectKey{Namespace: h.system, Name: h.group.Name + "-vice-external"}, &service); err != nil {
		return nil, err
	}
	var hosts []string
	port := service.Spec.Ports[0].Port
	for _, ingress := range service.Status.LoadBalancer.Ingress {
		hosts = append(hosts, cmp.Or(ingress.IP, ingress.Hostname))
	}
	if service.Spec.Type == corev1.ServiceTypeNodePort {
		port = service.Spec.Ports[0].NodePort
		if hosts, err = h.memberHosts(ctx, service.Spec.IPFamilies); err != nil {
			return nil, err
		}
	}
	for _, host := range hosts {
		servers = append(servers, net.JoinHostPort(host, strconv.Itoa(int(port))))
	}
	if len(servers) == 0 {
		return nil, fmt.Errorf("the hub's Service %s of type %s has no address", service.Name, service.Spec.Type)
	}
	return slices.Compact(slices.Sorted(slices.Values(servers))), nil
}

// memberHosts returns the addresses of the nodes that run the group's servers. Every node
// has the port, but these are the ones that are meant to stay connected.
func (h *Hub) memberHosts(ctx context.Context, families []corev1.IPFamily) (hosts []string, _ error) {
	for _, member := range h.group.Status.Members {
		var (
			pod  corev1.Pod
			node corev1.Node
		)
		if err := h.api.Get(ctx, client.ObjectKey{Namespace: h.system, Name: member.Name}, &pod); client.IgnoreNotFound(err) != nil {
			return nil, err
		}
		if pod.Spec.NodeName == "" {
			continue
		}
		if err := h.api.Get(ctx, client.ObjectKey{Name: pod.Spec.NodeName}, &node); client.IgnoreNotFound(err) != nil {
			return nil, err
		}
		for _, family := range families {
			if host := cmp.Or(addressOf(&node, corev1.NodeExternalIP, family), addressOf(&node, corev1.NodeInternalIP, family)); host != "" {
				hosts = append(hosts, host)
			}
		}
	}
	return hosts, nil
}

func addressOf(node *corev1.Node, kind corev1.NodeAddressType, family corev1.IPFamily) string {
	for _, address := range node.Status.Addresses {
		if address.Type == kind && strings.Contains(address.Address, ":") == (family == corev1.IPv6Protocol) {
			return address.Address
		}
	}
	return ""
}
