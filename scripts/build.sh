#!/usr/bin/env bash
# Installs missing packages, then makes an optimised build/syngate.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

install_packages build
[[ -f $root/build/build.ninja ]] || configure build -DSYNGATE_TESTS=OFF
build build syngate syngate_library
