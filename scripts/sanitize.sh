#!/usr/bin/env bash
# Usage: scripts/sanitize.sh [address | thread] [CTEST_ARGUMENT...]
#
# Builds everything again with AddressSanitizer and UBSan, or with ThreadSanitizer, and runs the
# tests on that build. Needs root.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

case ${1:-address} in
  address) folder=build-asan sanitizers=address,undefined ;;
  thread) folder=build-tsan sanitizers=thread ;;
  *)
    echo "Usage: $0 [address | thread] [CTEST_ARGUMENT...]" >&2
    exit 2
    ;;
esac

install_packages build test
configure "$folder" -DSYNGATE_TESTS=ON -DSYNGATE_SANITIZE="$sanitizers"
build "$folder"
run_tests "$folder" "${@:2}"
