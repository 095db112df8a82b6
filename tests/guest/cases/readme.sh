# shellcheck shell=bash
# The README's one-line `run` serves Fast Open and MPTCP through a virtio NIC.
boot --nic virtio-net-pci
serve_page "listen 127.0.0.1:8443;"
read -ra arguments < <(sed -n 's|^sudo build/syngate run ||p' "${root:?}/README.md")
start_syngate "${arguments[@]}"

step "Fast Open"
for _ in cookie data; do fetch_page 198.18.0.2:443 --tcp-fastopen; done
expect "requests in a SYN" '^1$' client_counter TcpExtTCPFastOpenActive

step "MPTCP"
printf 'GET /page HTTP/1.0\r\n\r\n' | in_client socat -t 60 - TCP:198.18.0.2:443,protocol=262,shut-none |
  tail -c 2000000 | cmp - "${share:?}/page"
expect "MPTCP connections" '^1$' client_counter MPTcpExtMPCapableSYNACKRX
expect "fallbacks to TCP" '^0$' client_counter MPTcpExtMPCapableFallbackSYNACK
stop_syngate
