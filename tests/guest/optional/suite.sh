# shellcheck shell=bash
# The tests of scripts/test.sh, inside the guest, on the programs that the host built.
# SYNGATE_CTEST holds arguments for ctest, such as "-L bpf".
read -ra arguments <<<"${SYNGATE_CTEST:-}"
results=${BUILD:?}/guest/${KERNEL:?}-suite.results
: >"$results"

numbers_in() { sed -nE 's/^.* Test +#([0-9]+): .*/\1/p' | sort -u; }
# Listing the tests writes their lists anew, which two kernels must not do at once.
wanted=$(flock "$BUILD/guest" ctest --test-dir "$BUILD" --show-only "${arguments[@]}" | numbers_in)

# The run is long enough for the emulator to crash the guest. It then goes on in a new one.
while left=$(comm -23 - <(numbers_in <"$results") <<<"$wanted") && [[ -n $left ]]; do
  boot --module nf_conntrack --memory 3072 --life 14400
  GUEST_TIMEOUT=14000 run_tests_in_guest -I "0,0,0,${left//$'\n'/,}" | tee -a "$results" || true
  guest down
  emulator_crashed || break
done

passed=$(grep -E ' Passed |Skipped ' "$results" | numbers_in | wc -l)
note "$passed of $(wc -l <<<"$wanted") tests passed or were left out"
((passed == $(wc -l <<<"$wanted")))
