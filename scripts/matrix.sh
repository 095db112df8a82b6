#!/usr/bin/env bash
# Builds, then runs the guest tests on Debian's own kernels. Needs root.
#
#   matrix.sh [KERNEL] [CASE...]
#
# KERNEL is a series (6.1 or 6.12, for its newest release in the archive), a full release, or `all`.
# CASE names a file of tests/guest/cases, which all run by default, or of tests/guest/optional.
# SYNGATE_BUILD=FOLDER takes the programs from there, and builds nothing.
# SYNGATE_KEEP_GUEST=1 leaves the guest of a failed case running.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

guests=$root/tests/guest
kernels=(6.1 6.12)
[[ ${1:-all} == all ]] || kernels=("$1")
cases=()
for name in "${@:2}"; do
  if ! file=$(compgen -G "$guests/*/$name.sh"); then
    echo "matrix.sh: no case is named $name. These are: $(basename -s .sh "$guests"/*/*.sh | xargs)" >&2
    exit 2
  fi
  cases+=("$file")
done
((${#cases[@]} > 0)) || cases=("$guests"/cases/*.sh)

# run_case RELEASE FILE: again, twice at most, if the emulator crashed the guest.
run_case() {
  local -x KERNEL=$1 BUILD=$build GUEST_NAME=${GUEST_NAME:-matrix}-$BASHPID
  for _ in 1 2 3; do
    bash -c 'source "$1"; source "$2"' "${2##*/}" "$guests/lib.sh" "$2" </dev/null && return
    bash -c 'source "$1"; emulator_crashed' - "$guests/lib.sh" || return
    echo "note: the emulator crashed the guest, so the case ran again"
  done
  return 1
}

# run_cases RELEASE: one after the other. A failure does not stop the rest.
run_cases() {
  local file name log started status=0
  for file in "${cases[@]}"; do
    name=$(basename "$file" .sh) started=$SECONDS
    log=$build/guest/$1-$name.log
    if run_case "$1" "$file" &>"$log"; then
      printf 'passed  %-24s %-16s %4d s\n' "$1" "$name" $((SECONDS - started))
      sed -n 's/^note: /          /p' "$log"
    else
      status=1
      printf 'FAILED  %-24s %-16s %4d s\n%s\n' "$1" "$name" $((SECONDS - started)) \
        "$(tail -n 150 "$log" | sed 's/^/    /')"
    fi
  done
  return "$status"
}

install_packages build test guest
if [[ -z ${SYNGATE_BUILD:-} ]]; then
  configure build -DSYNGATE_TESTS=ON
  build build
fi
build=$(cd "$root" && realpath -e "${SYNGATE_BUILD:-build}")
mkdir -p "$build/guest"

releases=()
for kernel in "${kernels[@]}"; do
  # Stale package lists name a release that has left the archive.
  release=$("$guests/guest.sh" fetch --kernel "$kernel") ||
    release=$(apt-get update -qq >&2 && "$guests/guest.sh" fetch --kernel "$kernel")
  releases+=("$release")
done

# Bash has a background job ignore Ctrl-C unless it sets a trap.
runs=()
for release in "${releases[@]}"; do
  (trap 'exit 130' INT && run_cases "$release") &
  runs+=($!)
done
status=0
for run in "${runs[@]}"; do wait "$run" || status=1; done
echo "The logs are in $build/guest."
exit "$status"
