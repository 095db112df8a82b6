# shellcheck shell=bash
# Each remedy that `doctor` or an error prints for these devices is carried out, and cures the fault.
# Generic mode gives back the offloads that the kernel takes for it.
# shellcheck source=tests/guest/services.sh
source "${root:?}/tests/guest/services.sh"

boot --nic virtio-net-pci,queues=4 --nic vmxnet3 --nic virtio-net-pci,ctrl_guest_offloads=off
start_listeners

# remedy TOPIC: what `doctor` advises on that topic for the running configuration. Empty if nothing.
remedy() {
  { syngate doctor --json || true; } | jq -r --arg topic "$1" '.findings[] | select(.topic == $topic).remedy // empty'
}

# carry_out TEXT: runs the command that ends it.
carry_out() {
  [[ $1 =~ [Rr]un:\ (.*)$ ]] || fail "this names no command: $1"
  step "${BASH_REMATCH[1]}"
  in_guest sh -c "${BASH_REMATCH[1]}"
}

step "more queues than CPUs"
in_guest ethtool -L eth0 combined 4
service 7 echo auto | sed '1i interface = "eth0"' >"${share:?}/syngate.toml"
in_guest install -D /share/syngate.toml /etc/syngate/syngate.toml
advice=$(remedy queues)
carry_out "$advice"
expect "the queues" '^$' remedy queues

# too_large_for_xdp N: of the two kernels, one meets it with virtio_net and the other with vmxnet3.
too_large_for_xdp() {
  in_client ip link set "tap$1" mtu 9000
  in_guest ip link set "eth$1" mtu 9000
  expect "native mode" "cannot attach.*ip link set eth$1 mtu" syngate run -i "eth$1" -l :7 -b echo --attach native
  serve "eth$1"
  attached tc "eth$1"
  advice=$(syngate status --json | jq -r '.interfaces[0].remedy')
  grep -qF "$advice" "${share:?}/syngate.log"
  [[ $(remedy driver) == "$advice" ]] || fail "doctor does not advise: $advice"
  stop_syngate
  carry_out "$advice"
  reachable "$1"
  serve "eth$1"
  attached native "eth$1"
  expect "the driver" '^$' remedy driver
  check "$1"
  stop_syngate
}
too_large_for_xdp "$(if_kernel_says 0 1)"
if [[ $(if_kernel_says 0 1) == 1 ]]; then
  step "queues that virtio_net adds for XDP, which the other kernel has just met"
  serve eth0
  check 0
  stop_syngate
fi

step "native mode on a NIC whose offloads are fixed, where the remedy is the default"
expect "native mode" 'cannot attach.*Set attach = "auto"' syngate run -i eth2 -l :7 -b echo --attach native
serve eth2 'attach = "generic"'
check 2
expect "generic mode" 'Set attach = "auto"' remedy driver
stop_syngate
serve eth2 'attach = "auto"'
expect "the driver" '^$' remedy driver
check 2
stop_syngate

step "generic mode's offloads, after a kill and after a stop"
in_guest ip link set eth1 mtu 1500
in_client ip link set tap1 mtu 1500
before=$(offloads_of eth1)
serve eth1 'attach = "generic"'
grep -q "the kernel turned rx-lro off on eth1" "$share/syngate.log"
stop_in_guest syngate KILL
[[ $(offloads_of eth1) != "$before" ]] || fail "the kernel left LRO on"
serve eth1 'attach = "generic"'
grep -q "restored rx-lro on eth1" "$share/syngate.log"
check 1
stop_syngate
[[ $(offloads_of eth1) == "$before" ]] || fail "eth1 had $before, and has $(offloads_of eth1)"
