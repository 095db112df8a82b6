# shellcheck shell=bash
# The tests of scripts/test.sh, inside the guest, on the programs that the host built.
# SYNGATE_CTEST holds arguments for ctest, such as "-L bpf".
read -ra arguments <<<"${SYNGATE_CTEST:-}"
results=${BUILD:?}/guest/${KERNEL:?}-suite.results

boot --module nf_conntrack --memory 3072 --life 14400 --one-thread
GUEST_TIMEOUT=14000 run_tests_in_guest "${arguments[@]}" | tee "$results"
