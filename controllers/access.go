package controllers

import (
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// viceAccess turns a volume's rules, of which the first that matches applies, into
// Vice's list, in which the most exact name does. Selectors choose among nodes.
func viceAccess(volume *v1alpha1.CodaVolume, nodes []corev1.Node) protocol.Access {
	rules := volume.Spec.Access.Nodes
	if len(rules) == 0 {
		return protocol.Access{}
	}
	access := protocol.Access{Nodes: make(map[string]protocol.Permission), Others: permission(volume.NodeAccess("", nil))}
	for _, rule := range rules {
		if rule.Name != "" && rule.Name != "*" {
			access.Nodes[rule.Name] = permission(volume.NodeAccess(rule.Name, nil))
		}
	}
	for i := range nodes {
		access.Nodes[nodes[i].Name] = permission(volume.NodeAccess(nodes[i].Name, nodes[i].Labels))
	}
	// Every node is sent the list, so it has only the exceptions.
	for name, allowed := range access.Nodes {
		if allowed == access.Others && !strings.Contains(name, "@") {
			delete(access.Nodes, name)
		}
	}
	return access
}

func permission(mode v1alpha1.AccessMode) protocol.Permission {
	if mode == v1alpha1.NoAccess {
		return protocol.NoAccess
	}
	return protocol.Permission(mode)
}

// selectsNodes reports whether the nodes' labels bear on a volume's list at Vice.
func selectsNodes(volume *v1alpha1.CodaVolume) bool {
	return volume.Spec.ExternalName == "" &&
		slices.ContainsFunc(volume.Spec.Access.Nodes, func(rule v1alpha1.NodeAccess) bool { return len(rule.Selector) > 0 })
}
