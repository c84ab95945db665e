#!/usr/bin/env bash
# Usage: old-kernel.sh RUN SKIP PACKAGE...
#
# Runs the packages' tests that match RUN, and not SKIP, on Debian's user-mode-linux,
# which boots as an ordinary process and needs no KVM. The guest sees this machine's files
# read-only, and has one processor, a disk of its own and no network but loopback.
# The script fails if a test fails, or if none has run.
set -euo pipefail

run=$1 skip=$2
shift 2

work=$(mktemp -d /var/tmp/old-kernel.XXXXXX)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work" # some tests run as other users
go test -c -o "$work/" "$@"
truncate -s 8G "$work/disk"
mkfs.ext4 -q -E lazy_itable_init=1,lazy_journal_init=1 "$work/disk"

# The guest's first process. What it prints is all that comes back.
guest() {
	set -eu
	trap 'busybox poweroff -f' EXIT
	export PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/mnt HOME=/mnt CI
	mount -t proc proc /proc
	mount -t sysfs sysfs /sys
	mount -o noinit_itable /dev/ubda /mnt
	chmod 1777 /mnt
	ln -s /proc/self/fd /dev/fd
	for module in fs/fuse/fuse drivers/block/loop; do
		busybox insmod "/usr/lib/uml/modules/$(uname -r)/kernel/$module.ko"
	done
	busybox ip link set lo up

	echo "Testing on Linux $(uname -r)"
	verdict=passed
	for package in "${packages[@]}"; do
		cd "$source/$package"
		# More tests at once on the one processor would only starve each other's processes.
		"$work/$(basename "$package").test" -test.v -test.parallel 2 -test.timeout 20m -test.run "$run" -test.skip "$skip" || verdict=failed
	done
	echo "The tests have $verdict."
}

packages=("$@") source=$PWD CI=${CI:-}
{
	echo '#!/bin/bash'
	declare -p work run skip packages source CI
	declare -f guest
	echo guest
} >"$work/init"
chmod +x "$work/init"
touch "$work/output"

# On its way out the kernel signals its whole process group, so it gets one of its own.
# An interrupt then has to be passed on.
setsid timeout --kill-after 10s 40m \
	linux.uml mem=2G rootfstype=hostfs rootflags=/ ro init="$work/init" ubda="$work/disk" uml_dir="$work" \
	quiet con=null ssl=null con0=null,fd:1 </dev/null >"$work/output" &
kernel=$!
trap 'kill "$kernel"' INT TERM
tail --lines +1 --follow --pid "$kernel" "$work/output" &
wait

if ! grep -q '^The tests have passed' "$work/output"; then
	echo "The tests have failed on the old kernel, or it has not run them to the end." >&2
	exit 1
fi
if ! grep -q '^--- PASS' "$work/output"; then
	echo "No test that matches $run has run on the old kernel." >&2
	exit 1
fi
