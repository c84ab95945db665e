# Tools are built from the modules in hack/tools and linked into bin/.
#
# A tool is cached outside the checkout under a hash of its module's go.mod and
# go.sum, so every clone shares one build and a version bump makes a new one.

CACHE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/kubecoda

# Nobody debugs a tool, and leaving out DWARF shortens the build.
BUILD_TOOL = CGO_ENABLED=0 go build -trimpath -buildvcs=false -gcflags=all=-dwarf=false

# $(call tool,NAME,MODULE,PACKAGE) defines the target bin/NAME.
define tool
$2.dir ?= $(CACHE)/tools/$2-$(shell cat hack/tools/$2/go.mod hack/tools/$2/go.sum | sha256sum | cut -c1-12)
TOOLS += bin/$1

# Phony, because a link's age says nothing about the version it points to.
.PHONY: bin/$1
bin/$1: $$($2.dir)/$1
	@mkdir -p bin && ln -sfn $$< $$@

$$($2.dir)/$1:
	@echo "Building $1 (once: it is kept in $(CACHE))"
	@cd hack/tools/$2 && $(BUILD_TOOL) -ldflags "-s -w $$($2.ldflags)" -o $$@.part $3
	@mv $$@.part $$@
endef

# Unstamped, Kubernetes programs call themselves v0.0.0 and charts refuse them.
KUBERNETES_VERSION = $(shell awk '$$1 == "k8s.io/kubernetes" { print $$2 }' hack/tools/kubernetes/go.mod)
kubernetes.ldflags = $(foreach package,k8s.io/component-base/version k8s.io/client-go/pkg/version, \
	-X $(package).gitVersion=$(KUBERNETES_VERSION) \
	-X $(package).gitMajor=1 \
	-X $(package).gitMinor=$(word 2,$(subst ., ,$(KUBERNETES_VERSION))))

KUBERNETES := kube-apiserver kube-controller-manager kube-scheduler kubelet kube-proxy kubectl

$(eval $(call tool,buf,buf,github.com/bufbuild/buf/cmd/buf))
$(eval $(call tool,protoc-gen-go,protobuf,google.golang.org/protobuf/cmd/protoc-gen-go))
$(eval $(call tool,protoc-gen-go-grpc,protobuf,google.golang.org/grpc/cmd/protoc-gen-go-grpc))
$(eval $(call tool,controller-gen,controller-gen,sigs.k8s.io/controller-tools/cmd/controller-gen))
$(foreach name,$(KUBERNETES),$(eval $(call tool,$(name),kubernetes,k8s.io/kubernetes/cmd/$(name))))
$(eval $(call tool,etcd,kubernetes,go.etcd.io/etcd/server/v3))
$(eval $(call tool,helm,kubernetes,helm.sh/helm/v4/cmd/helm))
$(eval $(call tool,kustomize,kubernetes,sigs.k8s.io/kustomize/kustomize/v5))
$(eval $(call tool,golangci-lint,lint,github.com/golangci/golangci-lint/v2/cmd/golangci-lint))

SIDECARS := csi-provisioner csi-resizer csi-snapshotter
CSI := github.com/kubernetes-csi

$(eval $(call tool,csi-provisioner,sidecars,$(CSI)/external-provisioner/v6/cmd/csi-provisioner))
$(eval $(call tool,csi-resizer,sidecars,$(CSI)/external-resizer/v2/cmd/csi-resizer))
$(eval $(call tool,csi-snapshotter,sidecars,$(CSI)/external-snapshotter/v8/cmd/csi-snapshotter))
$(eval $(call tool,snapshot-controller,sidecars,$(CSI)/external-snapshotter/v8/cmd/snapshot-controller))

# The CRDs that the snapshot controller serves, from its client's module.
.PHONY: bin/snapshot-crds
bin/snapshot-crds:
	@mkdir -p bin && go -C hack/tools/sidecars mod download $(CSI)/external-snapshotter/client/v8
	@ln -sfn "$$(go -C hack/tools/sidecars list -m -f '{{.Dir}}' $(CSI)/external-snapshotter/client/v8)/config/crd" $@
