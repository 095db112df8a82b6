# shellcheck shell=bash
# backend = "kernel" before an nginx that was there first, at XDP and at TC, and after a kill.
# The demo's case has Fast Open under a SYN load.
boot --nic virtio-net-pci
serve_page "listen 80 fastopen=256; listen [::]:80 fastopen=256;"

host_state() {
  in_guest <<'END'
tc qdisc show dev eth0
for hook in ingress egress; do tc filter show dev eth0 "$hook"; done
cd /proc/sys/net/ipv4 && grep . tcp_{syncookies,timestamps,fastopen}
END
}
before=$(host_state)

for mode in native tc; do
  step "stateless, with attach = $mode"
  start_syngate <<END
interface = "eth0"
attach = "$mode"
[[service]]
name = "web"
listen = ":80"
backend = "kernel"
fastopen = true
syn_cookies = "always"
END
  in_client ip tcp_metrics flush
  in_syn=$(client_counter TcpExtTCPFastOpenActive)
  for address in 198.18.0.2 '[2001:db8:0::2]'; do
    for _ in cookie data; do fetch_page "$address:80" --tcp-fastopen; done
  done
  expect "requests in a SYN" "^$((in_syn + 2))\$" client_counter TcpExtTCPFastOpenActive
  expect_stats '.gate | .kernel_cookie >= 2 and .kernel_fastopen == 2 and .kernel_fallback == 0'

  step "a kill, after which Linux serves alone"
  stop_in_guest syngate KILL
  fetch_page 198.18.0.2:80
done

step "detach"
syngate detach
diff <(echo "$before") <(host_state)

step "scripted peers inside the guest"
tests=('KernelHandoff.OnlyAValidCookieAtTheExactStart*' 'KernelUto.IsAdvertised*'
  '*.ACorruptedOpeningSegment*/tc')
expect "the tests" "PASSED  \] ${#tests[@]} tests" \
  in_guest "$BUILD/tests/kernel_tests" --gtest_filter="$(IFS=: && echo "${tests[*]}")"
