# shellcheck shell=bash
# What the cases about devices share. Ports 80 and 81 are the engine's, 90 to 92 are kernel services,
# and 99 is none of syngate's. The odd ones and 92 are always stateless.

start_listeners() {
  start_in_guest listeners syngate_peer echo 90 91 92m 99
  await "the listeners" test -s "${share:?}/listeners.log"
}

# service PORT BACKEND MODE
service() {
  printf '[[service]]\nname = "p%s"\nlisten = ":%s"\nbackend = "%s"\nsyn_cookies = "%s"\n' "$1" "$@"
  printf 'fastopen = true\nmptcp = true\n'
}

# serve INTERFACE [LINE...]: starts syngate with both backends, and with no setting but those lines.
serve() {
  step "serving on $*"
  start_syngate < <(
    printf '%s\n' "interface = \"$1\"" 'drain = "0s"' "${@:2}"
    service 80 echo auto
    service 81 echo always
    service 90 kernel auto
    service 91 kernel always
    service 92 kernel always
  )
}

attach_of() { syngate status --json | jq -r '.interfaces[0] | [.attach] + .devices | join(" ")'; }
is_attached() { [[ $(attach_of) == "$*" ]]; }

# attached MODE DEVICE...: where the gate must come to run.
attached() { await "the gate to run as: $*" is_attached "$@"; }

# if_kernel_says ELSE THEN: by whether drivers report their XDP features. The kernels in which they do
# are those whose virtio_net has multi-buffer XDP, and whose vmxnet3 has XDP at all.
if_kernel_says() {
  if in_guest grep -q ' netdev_nl_dev_get_doit$' /proc/kallsyms; then echo "$2"; else echo "$1"; fi
}

# check N [j]: every port of the network N, in both families. With j, segments must be jumbo.
check() {
  local j=${2:-} before after
  # The daemon hears of a new MTU a moment later.
  [[ -z $j ]] || await "jumbo segments" in_client syngate_peer check "198.18.$1.2" 80j 81j 91j
  before=$(syngate stats --json)
  in_client syngate_peer check "198.18.$1.2" {80f,80m,81,81f,81m,90f,91,91f,92m,99}"$j"
  in_client syngate_peer check "2001:db8:$1::2" {80,81m,91,99}"$j"
  after=$(syngate stats --json)
  jq -en --argjson a "$before" --argjson b "$after" '
    def rose(path): ($b | path) - ($a | path);
    rose(.gate.cookie) >= 3 and rose(.gate.kernel_cookie) >= 3 and rose(.gate.kernel_fastopen) >= 2 and
    rose(.engine.drop_checksum) + rose(.gate.too_large) + rose(.gate.no_room) == 0' >/dev/null ||
    fail "the gate did not guard these connections: $(jq -c '.gate | with_entries(select(.value > 0))' <<<"$after")"
}

# reachable N: waits for a device that has lost its carrier, or a peer that has moved.
reachable() { await "network $1" in_client socat -u /dev/null "TCP:198.18.$1.2:99,connect-timeout=1"; }

# move_addresses N FROM TO [RUNNER]: gives network N's addresses of the guest or the client to TO.
move_addresses() {
  local runner=${4:-in_guest} host=2
  [[ $runner == in_guest ]] || host=1
  "$runner" sh -ec "ip address flush dev $2 scope global; ip link set $3 up
    ip address add 198.18.$1.$host/24 dev $3; ip address add 2001:db8:$1::$host/64 dev $3 nodad"
}

# tag_tap N: the client's frames on tapN get the tag of VLAN 100, and the guest's must have it.
tag_tap() {
  local object=${BUILD:?}/tests/tagger.bpf.o
  in_client sh -ec "tc qdisc add dev tap$1 clsact
    tc filter add dev tap$1 egress bpf direct-action object-file $object section tag
    tc filter add dev tap$1 ingress bpf direct-action object-file $object section untag"
}

offloads_of() { in_guest ethtool -k "$1" | grep -E 'receive-offload|rx-gro-hw|rx-vlan-offload' | xargs; }
