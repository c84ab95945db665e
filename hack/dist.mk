# What a release is made of, and the images that the test cluster cannot pull.

VERSION ?= $(shell awk '$$1 == "version:" { print $$2 }' charts/kubecoda/Chart.yaml)
# Where the image will be pushed. The chart and install.yaml name it.
REPOSITORY ?= kubecoda
ARCHES ?= amd64 arm64
RELEASE ?= dist/release

.PHONY: dist
dist: bin/helm bin/kustomize ## Build binaries, images, chart and install.yaml of VERSION in dist/release
	rm -rf $(RELEASE) dist/stage
	$(MAKE) --no-print-directory $(addprefix dist-,$(ARCHES)) dist-manifests
	cd $(RELEASE) && sha256sum -- * >SHA256SUMS

.PHONY: dist-amd64 dist-arm64
dist-amd64 dist-arm64: dist-%:
	GOOS=linux GOARCH=$* $(BUILD) -ldflags '-s -w -X $(shell go list -m)/internal/version.release=$(VERSION)' \
		-o dist/stage/$*/usr/local/bin/coda ./cmd/coda
	install -D dist/stage/$*/usr/local/bin/coda $(RELEASE)/coda-linux-$*
	go run -C hack/image . -name $(REPOSITORY):$(VERSION) -arch $* -entrypoint coda \
		-root $(CURDIR)/dist/stage/$* -o $(abspath $(RELEASE))/kubecoda-image-$*.tar

.PHONY: dist-manifests
dist-manifests: bin/helm bin/kustomize
	stage=$$(mktemp -d) && trap 'rm -r "$$stage"' EXIT && cp -r charts/kubecoda config "$$stage" && \
	sed -i 's|^  repository: .*|  repository: $(REPOSITORY)|' "$$stage/kubecoda/values.yaml" && \
	bin/helm package "$$stage/kubecoda" --version $(VERSION) --app-version $(VERSION) --destination $(RELEASE) && \
	(cd "$$stage/config/default" && $(CURDIR)/bin/kustomize edit set image kubecoda=$(REPOSITORY):$(VERSION)) && \
	bin/kustomize build "$$stage/config/default" --output $(RELEASE)/install.yaml

.PHONY: chart
chart: bin/helm ## Package the chart, for the image that `make image` builds, as dist/kubecoda.tgz
	rm -rf dist/chart && bin/helm package charts/kubecoda --destination dist/chart >/dev/null
	mv dist/chart/*.tgz dist/kubecoda.tgz

cluster-parts: chart bin/snapshot-controller bin/snapshot-crds $(SIDECARS:%=dist/images/%.tar)

# A sidecar, built from its pinned source, under the name that the chart gives it.
dist/images/csi-%.tar: $(sidecars.dir)/csi-% hack/tools/sidecars/go.mod
	install -D $< dist/images/$*/csi-$*
	go run -C hack/image . -name $$(awk '$$1 == "$*:" { print $$2 }' charts/kubecoda/values.yaml) -arch $(ARCH) \
		-entrypoint /csi-$* -root $(CURDIR)/dist/images/$* -o $(CURDIR)/$@
	rm -r dist/images/$*
