#!/usr/bin/env bash
# Builds, then prints the table of figures beside the peers. Needs root and two idle CPUs.
# Arguments: [--quick] [--chart FILE.svg] [GROUP...]; --help lists the groups.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

install_packages build test >&2
configure build -DSYNGATE_TESTS=ON
build build syngate_bench >&2
exec "$root/build/tests/syngate_bench" "$@"
