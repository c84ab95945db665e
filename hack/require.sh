#!/bin/sh
# Usage: require.sh FILE=PACKAGE...
#
# Succeeds once every FILE (a program on PATH, or a full path) exists. Root on Debian
# or Ubuntu gets the missing PACKAGEs installed; anyone else is told their names.
set -eu

missing=
for need; do
	file=${need%=*}
	[ -e "/$file" ] || command -v "$file" >/dev/null || missing="$missing ${need#*=}"
done
[ -n "$missing" ] || exit 0

if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
	echo "Missing packages. On Debian or Ubuntu: sudo apt-get install$missing" >&2
	exit 1
fi
echo "Installing$missing"
apt-get update -qq
# shellcheck disable=SC2086 # One word per package.
DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-install-recommends $missing >/dev/null
