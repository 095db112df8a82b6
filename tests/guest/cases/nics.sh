# shellcheck shell=bash
# With only `interface` set, both backends work on each NIC at both MTUs, and leave it as it was.
# shellcheck source=tests/guest/services.sh
source "${root:?}/tests/guest/services.sh"

no_offloads=csum=off,guest_csum=off,gso=off,guest_tso4=off,guest_tso6=off,guest_ecn=off,guest_ufo=off
no_offloads+=,host_tso4=off,host_tso6=off,host_ecn=off,host_ufo=off
boot --nic virtio-net-pci,queues=2 --nic "virtio-net-pci,$no_offloads" \
  --nic virtio-net-pci,ctrl_guest_offloads=off --nic e1000e --nic vmxnet3
start_listeners

set_mtu() {
  in_client ip link set "tap$1" mtu "$2"
  in_guest ip link set "eth$1" mtu "$2"
  reachable "$1"
}

# try N MODE JUMBO_MODE: starts at an MTU of 9000, and then at 1500, which is raised while it runs.
try() {
  local before
  before=$(offloads_of "eth$1")
  set_mtu "$1" 9000
  serve "eth$1"
  attached "$3" "eth$1"
  check "$1" j
  if [[ $2 != "$3" ]]; then stop_syngate; fi
  set_mtu "$1" 1500
  if [[ $2 != "$3" ]]; then serve "eth$1"; fi
  attached "$2" "eth$1"
  check "$1"
  (($(syngate stats --json | jq .engine.large_sends) > 0)) || fail "eth$1 was given no large send"
  syngate doctor >"${share:?}/doctor.log"
  if [[ ${4:-} == raise ]]; then
    step "raising the MTU under a running gate"
    set_mtu "$1" 9000
    attached "$3" "eth$1"
    check "$1" j
  fi
  stop_syngate
  [[ $(offloads_of "eth$1") == "$before" ]] || fail "eth$1 had $before, and has $(offloads_of "eth$1")"
}

virtio_jumbo=$(if_kernel_says tc native)
try 0 native "$virtio_jumbo" raise
try 1 native "$virtio_jumbo"
try 2 tc tc
try 3 tc tc
try 4 "$(if_kernel_says tc native)" tc
