#!/usr/bin/env bash
# scripts/lib.sh on a system without apt, whose compilers are stand-ins that tell only their version.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/../../scripts/lib.sh"
unset SYNGATE_CLANG SYNGATE_NO_APT

bin=$(mktemp -d)
trap 'rm -rf "$bin"' EXIT
ln -s "$(command -v cat)" "$(command -v sed)" "$bin"

add_clang() { printf '#!/bin/sh\necho %s\n' "$2" | install /dev/stdin "$bin/$1"; }

# expect STATUS PATTERN COMMAND...
expect() {
  local output status=0
  output=$(PATH=$bin "${@:3}" 2>&1) || status=$?
  [[ $status == "$1" && $output =~ $2 ]] && return
  echo "${*:3}: expected $1 and /$2/, and got $status and: $output" >&2
  exit 1
}

expect 0 'clang 19 or later.*libbpf 1\.1 or later' install_packages build
add_clang clang 14.0.6
expect 1 'no clang 19 or later' configure build
add_clang clang-23 23.1.0
expect 0 '/clang-23$' find_clang
add_clang clang-19 19.1.7
expect 0 '/clang-19$' find_clang
SYNGATE_CLANG=clang-23 expect 0 '/clang-23$' find_clang
SYNGATE_CLANG=clang expect 1 '^$' find_clang
expect 0 '^/opt/clang/bin/clang\+\+-23$' clang_for_cxx /opt/clang/bin/clang-23
