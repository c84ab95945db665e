# Which Kubernetes the test cluster runs. By default it is the one that hack/tools pins. Building
# another takes long, so KUBE_VERSION=1.34 installs conda-forge's build, and KUBE_BIN=DIR uses
# programs that you have.

KUBE_VERSION ?=
KUBE_BIN ?= $(if $(KUBE_VERSION),$(CACHE)/kubernetes-$(KUBE_VERSION:v%=%)/bin)
export KUBECODA_KUBE_BIN := $(abspath $(KUBE_BIN))

OLDEST_KUBE_VERSION = $(shell sed -n 's/^kubeVersion: ">=\([0-9]*\.[0-9]*\).*/\1/p' charts/kubecoda/Chart.yaml)

cluster-parts: $(if $(KUBE_BIN),$(KUBE_BIN)/kubelet,$(addprefix bin/,$(KUBERNETES)))

$(CACHE)/kubernetes-%/bin/kubelet:
	@command -v micromamba >/dev/null || { echo "KUBE_VERSION needs micromamba. Or give KUBE_BIN, a directory with: $(KUBERNETES)" >&2; exit 1; }
	micromamba create --yes --quiet --prefix $(CACHE)/kubernetes-$* --override-channels --channel conda-forge kubernetes-server=$* kubernetes-client=$*
