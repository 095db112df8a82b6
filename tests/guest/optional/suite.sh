# shellcheck shell=bash
# Runs the tests of scripts/test.sh inside the guest, with the programs that the host built.
# SYNGATE_CTEST holds arguments for ctest, such as "-L bpf".
boot --module nf_conntrack --memory 3072 --life 14400
read -ra arguments <<<"${SYNGATE_CTEST:-}"
GUEST_TIMEOUT=14000 run_tests_in_guest "${arguments[@]}"
