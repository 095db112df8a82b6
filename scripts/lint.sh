#!/usr/bin/env bash
# Runs clang-format, shellcheck and clang-tidy. An argument limits clang-tidy to the folders whose
# path matches that regular expression.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
cd "$root"

install_packages build test lint
git ls-files -z '*.c' '*.h' '*.cpp' '*.hpp' | xargs -0 clang-format-19 --dry-run --Werror
git ls-files -z '*.sh' '*.bash' .ci/run | xargs -0 shellcheck -x

# clang-tidy spends its time in library headers, so it reads each folder as one unity source.
configure build-lint -DCMAKE_UNITY_BUILD=ON -DCMAKE_UNITY_BUILD_BATCH_SIZE=0
jq -r --arg only "${1:-.}" '.[].file | select(test($only) and test("\\.c(pp|xx)?$"))' \
  build-lint/compile_commands.json | sort -u |
  xargs -r -P "$(nproc)" -n 1 clang-tidy-19 -p build-lint --quiet --config-file=.clang-tidy \
    --extra-arg=-fno-caret-diagnostics
if [[ bpf =~ ${1:-.} ]]; then make -s -f Makefile.bpf tidy; fi
# These are built outside the compile database.
if [[ tests =~ ${1:-.} ]]; then
  tidy=(clang-tidy-19 --quiet --config-file=.clang-tidy --extra-arg=-fno-caret-diagnostics)
  "${tidy[@]}" tests/library/example/shout.cpp -- -std=c++20 -Iinclude
  "${tidy[@]}" tests/*/*.bpf.c -- -target bpf -Itests/support \
    -idirafter "/usr/include/$(uname -m)-linux-gnu"
fi
