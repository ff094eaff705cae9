#!/usr/bin/env bash
# Runs one part of the tests; `make test` runs them all. The mount tests make filesystems and act as other users, so they run as root.
set -euo pipefail
cd "$(dirname "$0")/.."

if [ "${1:-}" = --install ]; then
	exec hack/need.sh fuse3 ffmpeg rsync fio sqlite3 git acl attr curl chromium systemd groff-base make util-linux e2fsprogs gcc libc6-dev xz-utils
fi

unset MAKEFLAGS MAKELEVEL # some tests run a make of their own
flags=(-count=1 -timeout 30m)
[ "$(id -u)" = 0 ] || flags+=(-exec "sudo -E env PATH=$PATH")

long='^Test(PackagesAndClone|EveryWayToLoseDisks|LargePool)$'
case "${1:-}" in
mounts) go test "${flags[@]}" -skip "$long" ./tests ;;
long) go test "${flags[@]}" -run "$long" ./tests ;;
packages)
	go list ./... | grep -v '/tests$' | xargs go test "${flags[@]}" -p 2
	CGO_ENABLED=1 go test "${flags[@]}" -race -run 'Model|Concurrent' ./journal ./internal/testkit/pooltest
	;;
*)
	echo "usage: $0 --install|mounts|long|packages" >&2
	exit 2
	;;
esac
