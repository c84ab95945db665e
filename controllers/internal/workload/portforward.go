package workload

import (
	"crypto/sha256"
	"fmt"

	rbacv1 "k8s.io/api/rbac/v1"
	rbacv1ac "k8s.io/client-go/applyconfigurations/rbac/v1"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

// PortForwardRole allows forwarding ports to a group's servers, and nothing else.
func (b Builder) PortForwardRole(group *v1alpha1.VolumeStorageGroup) *rbacv1ac.RoleApplyConfiguration {
	// A WebSocket is a get, and SPDY a create.
	rule := rbacv1ac.PolicyRule().WithAPIGroups("").WithResources("pods/portforward").WithVerbs("get", "create")
	for ordinal := range MaxMembers {
		rule.WithResourceNames(MemberName(group, ordinal))
	}
	return rbacv1ac.Role(portForwardName(group), b.Namespace).WithLabels(Labels(group)).WithOwnerReferences(owner(group)).WithRules(rule)
}

// PortForwardBinding gives the PortForwardRole to one user.
func (b Builder) PortForwardBinding(group *v1alpha1.VolumeStorageGroup, user string) *rbacv1ac.RoleBindingApplyConfiguration {
	name := fmt.Sprintf("%s-%.12x", portForwardName(group), sha256.Sum256([]byte(user)))
	return rbacv1ac.RoleBinding(name, b.Namespace).
		WithLabels(Labels(group)).
		WithOwnerReferences(owner(group)).
		WithRoleRef(rbacv1ac.RoleRef().WithAPIGroup(rbacv1.GroupName).WithKind("Role").WithName(portForwardName(group))).
		WithSubjects(rbacv1ac.Subject().WithAPIGroup(rbacv1.GroupName).WithKind(rbacv1.UserKind).WithName(user))
}

func portForwardName(group *v1alpha1.VolumeStorageGroup) string { return Name(group) + "-port-forward" }
