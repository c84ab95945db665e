.DEFAULT_GOAL := help

include hack/tools.mk

IMAGE ?= kubecoda:dev
ARCH ?= $(shell go env GOARCH)
TESTFLAGS ?=
CLUSTER ?= dev
CHART ?= true
# 0 draws a seed, which a failure prints.
SEED ?= 0

export PATH := $(CURDIR)/bin:$(PATH):/usr/sbin:/sbin

# Modules with source of their own; those in hack/tools only pin versions.
MODULES := . hack/image

# One static binary, on a developer's machine as in the image. Tests and benchmarks run
# the same, unless TESTFLAGS asks for the race detector, which needs cgo.
export CGO_ENABLED := $(if $(filter -race,$(TESTFLAGS)),1,0)
BUILD = CGO_ENABLED=0 go build -trimpath

.PHONY: help
help:
	@awk -F ':.*## ' '/^##@/ { printf "\n%s\n", substr($$0, 5) } \
		/^[a-z0-9-]+:.*## / { printf "  %-16s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

##@ Try it

.PHONY: build
build: ## Build bin/coda
	$(BUILD) -o bin/coda ./cmd/coda

.PHONY: demo
demo: build fuse-packages ## Show two nodes through an outage, a conflict and convergence
	bin/coda demo

# The API server takes minutes to build, so a first `make test` goes without. The
# slowest packages are named first, so that they start first. Many tests wait for slow links
# and for timers, so one more package runs than there are processors.
.PHONY: test
test: fuse-packages test-packages $(if $(filter true,$(CI)),envtest) ## Run the tests that need no cluster
	if [ -x bin/etcd ] && [ -x bin/kube-apiserver ]; then export KUBEBUILDER_ASSETS=$(CURDIR)/bin; fi; \
		go test -timeout 40m -p $$(($$(nproc) + 1)) $(TESTFLAGS) ./test/scenario ./test/sharing ./test/ordering ./controllers ./test/replication ./vice ./...
	cd hack/image && go test ./...

.PHONY: fuse-packages
fuse-packages:
	@hack/require.sh fusermount3=fuse3

# The tests that use these skip without them, so only CI insists.
.PHONY: test-packages
test-packages:
	@hack/require.sh sqlite3=sqlite3 mkfs.ext4=e2fsprogs git=git rsync=rsync fio=fio logrotate=logrotate vim=vim patch=patch perl=perl \
		mkfs.btrfs=btrfs-progs zstd=zstd xz=xz-utils bzip2=bzip2 \
		ip=iproute2 haproxy=haproxy tinyproxy=tinyproxy-bin microsocks=microsocks \
		/usr/share/doc/postgresql/copyright=postgresql \
		$(if $(filter true,$(CI)),,|| true)

##@ Develop

# The names of the tests in some files, as a pattern for -run.
tests-in = ^($(shell sed -n 's/^func \(Test[A-Za-z0-9]*\).*/\1/p' $(1) | paste -sd '|'))$$

OLD_KERNEL_FILES := $(patsubst %,test/scenario/%_test.go,posix syscalls differential restart) test/ordering/kernel_test.go
RUN ?= $(call tests-in,$(OLD_KERNEL_FILES))|^(TestSQLite|TestHotJournalStaysWithItsDatabase|TestVenusAndKeeperAreReplacedInAnyOrder)$$
# That kernel has no passthrough, so the runs with --no-passthrough would only repeat the others.
# Processes start slowly there, so a test that starts 20 and asks little of the kernel is left out too.
# A pattern for subtests matches the name of every test in part, and so must come last.
OLD_KERNEL_SKIP := TestKernelServesWithoutVenus|TestMountGivesUpOnAVenusThatCannotStart|/page_cache

.PHONY: test-old-kernel
test-old-kernel: fuse-packages test-packages ## Run the file system's tests on Linux 6.1, or those that match RUN
	@hack/require.sh linux.uml=user-mode-linux busybox=busybox-static
	@hack/old-kernel.sh '$(RUN)' '$(OLD_KERNEL_SKIP)' ./test/ordering ./test/scenario

SIMULATION := ./venus/internal/simulation
RACE_PACKAGES = ./venus/... ./internal/kv ./internal/content \
	./vice/internal/certify ./vice/internal/service ./vice/internal/volume
RACE_SCENARIOS := TestAllThatProgramsHoldOutlivesVenus|TestReadersSeeOnlyWholeVersions|TestAppendsFromManyProcesses|TestSaveWhileUploading
RACE_SCENARIOS := $(RACE_SCENARIOS)|TestWriteAheadLogIsNeverBehindItsData|TestAtomicallyOutlivesVenus|TestWritesThroughAMapping
RACE_REPORTS := $(CURDIR)/dist/race

# A race in a process that a scenario starts need not fail the test, so all reports go to files.
.PHONY: test-race
test-race: export CGO_ENABLED := 1
test-race: export RAPID_CHECKS := 20
test-race: export GORACE := log_path=$(RACE_REPORTS)/report atexit_sleep_ms=0
test-race: fuse-packages ## Run the core packages' tests, and a few scenarios, under the race detector
	@hack/require.sh gcc=gcc /usr/include/malloc.h=libc6-dev
	@rm -rf $(RACE_REPORTS) && mkdir -p $(RACE_REPORTS)
	status=0; \
		go test -race $(RACE_PACKAGES) || status=1; \
		go test -race -count=1 ./test/scenario ./test/ordering -run '$(RACE_SCENARIOS)' || status=1; \
		if grep -rh '' $(RACE_REPORTS); then status=1; fi; \
		exit $$status

.PHONY: verify
verify: ## Check the protocols of coherence and delegations exhaustively, and print the verdicts
	go test -count=1 -v ./test/verify -plant

.PHONY: bench
bench: fuse-packages ## As root, measure every target beside its references, into dist/bench
	@hack/require.sh rsync=rsync sshfs=sshfs /usr/lib/openssh/sftp-server=openssh-sftp-server rclone=rclone ip=iproute2 \
		mfsmaster=moosefs-master mfschunkserver=moosefs-chunkserver mfsmount=moosefs-client
	@mkdir -p dist/bench
	go test -count=1 -timeout 0 -v ./test/uplink -full -parallel 1
	go test -timeout 0 -v ./test/bench -run '^$$' -bench . -benchtime 1x -out $(CURDIR)/dist/bench

FUZZTIME ?= 1m

# `make test` runs the same targets on their seeds.
.PHONY: fuzz
fuzz: ## Fuzz each parser for FUZZTIME
	git grep -o '^func Fuzz[A-Za-z0-9]*' -- '*_test.go' | while IFS=': ' read -r file _ target; do \
		go test "./$$(dirname $$file)" -run '^$$' -fuzz "^$$target$$" -fuzztime $(FUZZTIME) || exit; \
	done

.PHONY: soak
soak: ## Run 100,000 random histories for each property of the simulation, from SEED, kill Venus 200 times, lose 80 nodes, and run e2e on the oldest Kubernetes
	go test -count=1 -timeout 0 -v ./venus/internal/simulation -run 'Converge|OneWriter|Cancelling|PowerCut' \
		-rapid.checks 100000 -rapid.seed $(SEED)
	go test -count=1 -timeout 0 -v $(SIMULATION) ./test/verify -run 'BrokenRules|Planted' -plant
	go test -count=1 -timeout 0 -v ./test/scenario -run KillsUnderLoad -kills 200 -max-pause 2s
	go test -count=1 -timeout 0 ./venus -run RandomHandovers -handover.count 200 -handover.seed $(SEED)
	go test -count=1 -timeout 0 -v ./test/crash -run EachStep -every-point
	go test -count=1 -timeout 0 -v ./test/scenario -run SystemCalls -calls.seeds 500
	go test -count=1 -timeout 0 -v ./test/scenario -run 'EveryCopyOfADatabase|BusyDatabase|OpenLog|SilentLink|SilenceIs|WriteThroughWaits|HoardedFiles|HoardOutlasts|LargeCache' \
		-parallel 1 -full -cached-files 100000
	go test -count=1 -timeout 0 -v ./test/scenario -run LargeDirectory -entries 500000
	go test -count=1 -timeout 0 -v ./test/ordering -parallel 1 -full -loss.moments 20 -loss.seed $(SEED)
	go test -count=1 -timeout 0 -v ./test/sharing -parallel 1 -full -history.count 200 -history.seed $(SEED)
	go test -count=1 -timeout 0 -v ./test/replication -full -run 'Silent|SlowReader'
	go test -count=1 -timeout 0 -v ./csi -run FSGroup -files 100000
	$(MAKE) --no-print-directory e2e KUBE_VERSION=$(OLDEST_KUBE_VERSION)

.PHONY: envtest
envtest: bin/etcd bin/kube-apiserver bin/helm bin/kustomize ## Build what the controllers' and the chart's tests skip without

.PHONY: generate
generate: manifests bin/buf bin/protoc-gen-go bin/protoc-gen-go-grpc ## Regenerate protobuf code, CRDs, RBAC and the manual's references
	bin/buf generate
	go run ./hack/reference

include config/generate.mk

.PHONY: lint
lint: bin/golangci-lint ## Lint all Go code, tests included
	for module in $(MODULES); do (cd $$module && golangci-lint run) || exit; done

.PHONY: tidy
tidy: ## Tidy every go.mod
	for module in $(MODULES) hack/tools/*; do go -C $$module mod tidy || exit; done

.PHONY: check-tidy
check-tidy: ## Fail if `make tidy` would change anything
	for module in $(MODULES) hack/tools/*; do go -C $$module mod tidy -diff || exit; done

# Names and contents of the files that git does not ignore.
CHECKSUMS = git ls-files -z --cached --others --exclude-standard | xargs -0 sha256sum 2>&1

.PHONY: check-generated
check-generated: ## Run `make generate`, and fail if that changed anything
	@mkdir -p dist && $(CHECKSUMS) >dist/checksums
	$(MAKE) --no-print-directory generate
	@$(CHECKSUMS) | diff dist/checksums - || { echo "Generated files were stale: commit the new ones." >&2; exit 1; }

.PHONY: tools
tools: $(TOOLS) ## Build every tool now, instead of on first use

.PHONY: image
image: ## Build the image IMAGE for ARCH as dist/kubecoda.tar, with no daemon
	GOOS=linux GOARCH=$(ARCH) $(BUILD) -o dist/kubecoda/usr/local/bin/coda ./cmd/coda
	go run -C hack/image . -name $(IMAGE) -arch $(ARCH) -entrypoint coda \
		-root $(CURDIR)/dist/kubecoda -o $(CURDIR)/dist/kubecoda.tar

include hack/dist.mk

##@ Test on a real cluster (as root)

.PHONY: e2e
e2e: cluster-parts ## Run the end-to-end tests, on KUBE_VERSION if that is given
	go test -tags e2e -count=1 -p 1 -parallel 12 -timeout 40m -v $(TESTFLAGS) ./test/cluster ./test/e2e

.PHONY: cluster-up
cluster-up: cluster-parts ## Start the same cluster, with the chart installed, and leave it running
	go run ./test/cluster/cmd/cluster -name $(CLUSTER) -chart=$(CHART) up

.PHONY: cluster-down
cluster-down: ## Remove that cluster
	go run ./test/cluster/cmd/cluster -name $(CLUSTER) down

.PHONY: cluster-parts
cluster-parts: cluster-packages bin/etcd bin/helm image busybox-image

include hack/kubernetes.mk

.PHONY: cluster-packages
cluster-packages:
	@hack/require.sh containerd=containerd runc=runc /usr/lib/cni/ptp=containernetworking-plugins \
		ip=iproute2 nft=nftables nsenter=util-linux /usr/share/doc/busybox-static/copyright=busybox-static \
		/usr/share/doc/postgresql/copyright=postgresql tinyproxy=tinyproxy-bin

# Debian's busybox under the name that config/samples use. It is the sandbox image too.
.PHONY: busybox-image
busybox-image: cluster-packages
	rm -rf dist/busybox
	install -D /bin/busybox dist/busybox/bin/busybox
	install -d -m 1777 dist/busybox/tmp
	cd dist/busybox/bin && for applet in $$(./busybox --list | grep -vx busybox); do ln -s busybox $$applet; done
	go run -C hack/image . -name busybox:1.37 -arch $(ARCH) -cmd 'sleep infinity' \
		-root $(CURDIR)/dist/busybox -o $(CURDIR)/dist/busybox.tar
