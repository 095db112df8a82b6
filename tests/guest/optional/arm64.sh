# shellcheck shell=bash
# The packaged arm64 program serves Fast Open and MPTCP with both backends, on Debian's arm64 kernel.
# scripts/test-arm64.sh builds what this needs, and then runs it.
# shellcheck source=tests/guest/services.sh
source "${root:?}/tests/guest/services.sh"
cross=$root/build-arm64

KERNEL=${KERNEL%.*} start_guest --arch arm64 --root "$root/.cache/arm64" --ro "$root" --module nf_conntrack
tar -xf "$cross"/packages/*-arm64.tar.gz -C "${share:?}" --strip-components=2 --wildcards '*/bin/syngate'
in_guest install -D -t /usr/local/bin /share/syngate "$cross/tests/syngate_peer"
expect "the machine" '^aarch64$' in_guest uname -m
note "$(in_guest uname -rm)"

in_guest "$cross/tests/bpf_test" --gtest_filter='Verifier.*' | sed 's/^verified /note: &/'
start_listeners
for mode in native tc; do
  serve eth0 "attach = \"$mode\""
  check 0
  stop_syngate
done
