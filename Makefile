VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo development)
GOLANGCI_LINT := v2.15.0
VERSITYGW := v1.8.0
# Where `make try` keeps its disks and mount point.
TRY ?= $(HOME)/apprfs-try
AS_ROOT = $(if $(filter 0,$(shell id -u)),,sudo -E env "PATH=$$PATH")

export CGO_ENABLED := 0
# The same flag everywhere lets tests, tools and packages share what is compiled.
export GOFLAGS := $(shell go env GOFLAGS) -trimpath

.PHONY: nas build try demo bench bench-disks test quick system-packages compile check lint s3-server clean

build:
	go build -trimpath -ldflags '-X main.version=$(VERSION)' -o bin/apprfs ./cmd/apprfs

try: build
	hack/need.sh fuse3
	bin/apprfs mount -d $(foreach n,1 2 3 4 5 6,'$(TRY)/disk$(n)') '$(TRY)/pool'
	@echo "Mounted at $(TRY)/pool. To stop: bin/apprfs umount $(TRY)/pool"

demo: build
	hack/need.sh fuse3 ffmpeg
	hack/demo.sh $(if $(CLIP),'$(CLIP)')

nas:
	hack/need.sh mmdebstrap qemu-system-x86 e2fsprogs
	rm -rf bin/nas/dist
	$(MAKE) package ARCHES=amd64 DIST=bin/nas/dist
	$(AS_ROOT) hack/nas/run.sh bin/nas/dist/*.deb bin/nas

bench: bin/bench
	hack/need.sh fuse3 ffmpeg btrfs-progs mergerfs snapraid
	$(AS_ROOT) bin/bench peers $(BENCH)

bench-disks: bin/bench
	hack/need.sh fuse3 btrfs-progs xfsprogs e2fsprogs
	$(AS_ROOT) bin/bench disks $(BENCH)

bin/bench: build
	go build -o $@ ./hack/bench

# Many tests spend much of their time waiting, so the parts run side by side.
test:
	$(MAKE) -j3 compile s3-server system-packages
	$(MAKE) -j4 --keep-going --output-sync test-mounts test-packages test-race lint

quick:
	hack/test.sh quick

test-%:
	hack/test.sh $*

system-packages:
	hack/test.sh --install

compile:
	go build ./...

check: compile lint

# The linters include go vet.
lint: bin/tools/golangci-lint-$(GOLANGCI_LINT)/golangci-lint
	$< run ./...

bin/tools/golangci-lint-%/golangci-lint:
	GOBIN='$(CURDIR)/$(@D)' go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$*

# Prints where the S3 server of the tests is.
s3-server: bin/tools/versitygw-$(VERSITYGW)/versitygw
	@echo '$(CURDIR)/$<'

bin/tools/versitygw-%/versitygw:
	GOBIN='$(CURDIR)/$(@D)' go install -ldflags '-s -w' github.com/versity/versitygw/cmd/versitygw@$*

clean:
	rm -rf bin dist

-include hack/package.mk
