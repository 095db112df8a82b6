# shellcheck shell=bash
# Every BPF program loads within a quarter of the verifier's limit.
boot --module nf_conntrack
in_guest "$BUILD/tests/bpf_test" --gtest_filter='Verifier.*' | sed 's/^verified /note: &/'
