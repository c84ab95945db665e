# The Go types and their markers are the one source of the CRDs and the RBAC
# rules, for config/ and for the chart.

.PHONY: manifests
manifests: bin/controller-gen ## Regenerate deepcopy code, CRDs and RBAC, and the chart's copies
	bin/controller-gen object crd paths=./api/... output:crd:dir=config/crd/bases
	bin/controller-gen rbac:roleName=kubecoda-operator,fileName=operator_role.yaml paths=./controllers output:rbac:dir=config/rbac
	bin/controller-gen rbac:roleName=kubecoda-node,fileName=node_role.yaml paths=./csi output:rbac:dir=config/rbac
	bin/controller-gen rbac:roleName=kubecoda-controller,fileName=controller_role.yaml paths=./csi/internal/controller output:rbac:dir=config/rbac
	cp config/crd/bases/*.yaml charts/kubecoda/crds/
	cp config/rbac/*_*.yaml charts/kubecoda/rbac/
