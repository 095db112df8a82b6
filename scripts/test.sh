#!/usr/bin/env bash
# Builds, then runs every test. Needs root. Arguments go to ctest, such as `-L unit` or `-R Relay`.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

install_packages build test
configure build -DSYNGATE_TESTS=ON
build build
run_tests build "$@"
