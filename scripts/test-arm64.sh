#!/usr/bin/env bash
# Cross-builds for arm64, runs the unit tests and the simulator under emulation, and then runs the
# packaged program in arm64 guests. Needs root on Debian 12. An argument names one kernel series.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/archive.sh
source "$root/scripts/archive.sh"

install_packages build test
install_missing qemu-system-arm
configure_arm64
build build-arm64 syngate syngate_peer bpf_test unit_tests
run_tests build-arm64 --timeout 1800 -L '^(unit|sim)$'
"$root/scripts/package.sh" arm64
# The guests' clients run on this host.
env -u SYNGATE_CLANG "$root/scripts/matrix.sh" "${1:-all}" arm64
