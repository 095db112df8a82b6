#!/usr/bin/env bash
# Usage: scripts/fuzz.sh [SECONDS [TARGET...]]
#
# Runs the fuzz targets at the same time, for 10 seconds by default, and prints their executions.
# Corpora, logs and failing inputs stay in build/fuzz. To replay an input:
#   SYNGATE_FUZZ=TARGET build/tests/fuzzer FILE
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

seconds=${1:-10}
if [[ ! $seconds =~ ^[1-9][0-9]*$ ]]; then
  echo "Usage: $0 [SECONDS [TARGET...]]" >&2
  exit 2
fi

install_packages build test
configure build -DSYNGATE_TESTS=ON
build build fuzzer

targets=("${@:2}")
((${#targets[@]} > 0)) || mapfile -t targets < <("$root/build/tests/fuzzer")
work=$root/build/fuzz
declare -A jobs
trap 'kill "${jobs[@]}" 2>/dev/null || true' EXIT
for target in "${targets[@]}"; do
  mkdir -p "$work/$target"
  seeds=$root/tests/fuzz/seeds/$target
  [[ $target != config ]] || cp "$root/tests/unit/config/sample.toml" "$work/config/"
  [[ ! -d $seeds ]] || cp "$seeds"/* "$work/$target/"
  SYNGATE_FUZZ=$target ASAN_OPTIONS=quarantine_size_mb=32:malloc_context_size=0 \
    "$root/build/tests/fuzzer" "$work/$target" -max_total_time="$seconds" -len_control=20 \
    -timeout=60 -print_funcs=0 -print_final_stats=1 -artifact_prefix="$work/$target-" >"$work/$target.log" 2>&1 &
  jobs[$target]=$!
done

status=0
for target in "${targets[@]}"; do
  if wait "${jobs[$target]}"; then
    printf '%-8s %10d executions\n' "$target" \
      "$(awk '/number_of_executed_units/ { print $2 }' "$work/$target.log")"
  else
    echo "$target FAILED:"
    grep -v '^#[0-9]' "$work/$target.log" | tail -n 60
    status=1
  fi
  unset "jobs[$target]"
done
exit "$status"
