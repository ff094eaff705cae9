#!/usr/bin/env bash
# Runs one part of the tests; `make test` runs them all. The mount tests make filesystems and act as other users, so they run as root.
set -euo pipefail
cd "$(dirname "$0")/.."

if [ "${1:-}" = --install ]; then
	exec hack/need.sh fuse3 ffmpeg rsync fio sqlite3 git acl attr curl chromium systemd groff-base make util-linux e2fsprogs gcc libc6-dev xz-utils mergerfs snapraid \
		mkvtoolnix gstreamer1.0-tools gstreamer1.0-plugins-good gstreamer1.0-plugins-bad gstreamer1.0-libav
fi

unset MAKEFLAGS MAKELEVEL # some tests run a make of their own
as_root=()
[ "$(id -u)" = 0 ] || as_root=(sudo -E env "PATH=$PATH")

# `make lint` runs vet. Pools in the test's own process are opened by the thousand, so the collector is given slack.
go_test() { GOGC=400 go test -vet=off -timeout 30m "$@"; }
packages() { go list ./... | grep -v '/tests$'; }

# mount_test runs one test of the program $1, and prints its output only if it fails. The test has its own process and
# mount namespace, so that no other holds a copy of its files or mounts, which would keep them from being unmounted.
mount_test() {
	local output began=$SECONDS
	local isolated='umount --all --lazy --no-canonicalize --types fuse.apprfs; exec "$@"' # its copies of the machine's own pools
	if ! output=$(cd tests && unshare --mount --propagation private sh -c "$isolated" sh "$1" -test.run "^$2\$" -test.timeout 30m 2>&1); then
		printf '%s\nFAIL\t%s\n' "$output" "$2"
		return 1
	fi
	printf 'ok\t%s\t%ds\n' "$2" $((SECONDS - began))
}

mount_tests() {
	work=$(mktemp -d)
	trap 'rm -rf "$work"' EXIT
	chmod 755 "$work"
	(umask 022 && CGO_ENABLED=0 go build -ldflags=-w -o "$work/apprfs" ./cmd/apprfs)
	go test -c -vet=off -o "$work/tests" ./tests
	export APPRFS_TEST_BINARY=$work/apprfs
	# The longest start first, so that the others fill the time beside them.
	local names longest='^Test(LargePool|EveryWayToLoseDisks|PackagesAndClone)$'
	if ! names=$("$work/tests" -test.list "$1" | grep -v '^Benchmark'); then
		echo "no test matches $1" >&2
		return 1
	fi
	{ grep -E "$longest" <<<"$names" || true; grep -vE "$longest" <<<"$names" || true; } |
		"${as_root[@]}" xargs -n 1 -P 5 hack/test.sh --mount-test "$work/tests"
}

case "${1:-}" in
mounts) mount_tests "${2:-.}" ;;
--mount-test) mount_test "$2" "$3" ;;
packages) go_test -count=1 -exec "${as_root[*]}" -p 3 $(packages) ;;
race) CGO_ENABLED=1 go_test -count=1 -race -skip 'HomeModel/seed_[2-9]' -run 'Model|Concurrent' ./journal ./internal/testkit/pooltest ;;
quick) go_test -short -p 4 $(packages) ;;
*)
	echo "usage: $0 --install | mounts [REGEXP] | packages | race | quick" >&2
	exit 2
	;;
esac
