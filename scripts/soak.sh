#!/usr/bin/env bash
# Builds, then runs mixed traffic, loss, SYN loads, key rotation and reloads for SECONDS (1200 by
# default), and checks that no byte went wrong and nothing leaked. Needs root.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

install_packages build test
configure build -DSYNGATE_TESTS=ON
build build syngate_soak
exec "$root/build/tests/syngate_soak" "$@"
