# shellcheck shell=bash
# With only `interface` set, both backends work on a bond, a bridge, a VLAN device and a veth pair,
# and VLANs above a NIC are served.
# shellcheck source=tests/guest/services.sh
source "${root:?}/tests/guest/services.sh"

boot --nic virtio-net-pci --nic virtio-net-pci --nic virtio-net-pci --nic virtio-net-pci \
  --nic e1000e --nic vmxnet3 --module bonding --module bridge --module 8021q --module veth
start_listeners
virtio_jumbo=$(if_kernel_says tc native)

# jumbo N CLIENT_DEVICES GUEST_DEVICES
jumbo() {
  in_client sh -ec "for device in $2; do ip link set \$device mtu 9000; done"
  in_guest sh -ec "for device in $3; do ip link set \$device mtu 9000; done"
  reachable "$1"
}

step "a bond"
in_client sh -ec 'ip link add switch type bridge; ip address flush dev tap1
  ip link set tap0 master switch; ip link set tap1 master switch'
move_addresses 0 tap0 switch in_client
in_guest sh -ec 'ip link add uplink type bond mode active-backup miimon 100; ip address flush dev eth1
  ip link set eth0 down; ip link set eth0 master uplink; ip link set eth1 down; ip link set eth1 master uplink'
move_addresses 0 eth0 uplink
reachable 0
serve uplink
attached native uplink
expect "the workers" '^2$' eval 'syngate status --json | jq .queues'
check 0
step "its failover, with connections open"
exec {to_engine}> >(in_client socat -t 60 - TCP:198.18.0.2:81 >"${share:?}/engine.txt")
exec {to_kernel}> >(in_client socat -t 60 - TCP:198.18.0.2:91 >"$share/kernel.txt")
both_echoed() { [[ $(cat "$share"/{engine,kernel}.txt | xargs) == "$* $*" ]]; }
echo before | tee "/dev/fd/$to_engine" >&"$to_kernel"
await "the echoes" both_echoed before
guest qmp '{"execute":"set_link","arguments":{"name":"nic0","up":false}}'
await "the failover" in_guest grep -qx eth1 /sys/class/net/uplink/bonding/active_slave
echo after | tee "/dev/fd/$to_engine" >&"$to_kernel"
await "the echoes" both_echoed before after
exec {to_engine}>&- {to_kernel}>&-
check 0
jumbo 0 "tap0 tap1 switch" uplink
attached "$virtio_jumbo" uplink
check 0 j
stop_syngate

step "a bridge"
in_guest sh -ec 'ip link add lan type bridge; ip link set eth2 master lan'
move_addresses 2 eth2 lan
reachable 2
serve lan
attached native eth2
check 2
expect "a second gate" "another syngate" syngate run -i lan -l :7 -b echo --state-dir /tmp/s --run-dir /tmp/r
step "with a container's port, whose inner end is a plain veth"
in_guest sh -ec 'ip link add outer type veth peer name inner; ip link set outer master lan up'
attached tc lan
check 2
jumbo 2 tap2 "eth2 outer inner lan"
check 2 j
stop_syngate
move_addresses 2 lan inner
in_guest sh -c 'echo 1 >/proc/sys/net/ipv4/conf/all/arp_ignore'
in_client ip neighbour flush dev tap2
reachable 2
serve inner
attached tc inner
check 2 j
in_client ip link set tap2 mtu 1500
in_guest ip link set inner mtu 1500
check 2
stop_syngate

# add_vlan N
add_vlan() {
  tag_tap "$1"
  in_guest ip link add "vlan$1" link "eth$1" type vlan id 100
  move_addresses "$1" "eth$1" "vlan$1"
  reachable "$1"
}

step "a VLAN device"
add_vlan 3
serve vlan3
attached native eth3
check 3
jumbo 3 tap3 "eth3 vlan3"
if [[ $virtio_jumbo == tc ]]; then attached tc vlan3; else attached native eth3; fi
check 3 j
stop_syngate

step "VLANs that appear above NICs that strip tags"
for n in 4 5; do
  expect "eth$n" "rx-vlan-offload: on" offloads_of "eth$n"
  serve "eth$n"
  add_vlan "$n"
  await "the VLAN to be served" in_client syngate_peer check "198.18.$n.2" 80
  check "$n"
  if [[ $(attach_of) == native* ]]; then
    grep -q "turned rx-vlan-hw-parse off on eth$n" "$share/syngate.log"
    stop_in_guest syngate KILL
    expect "detach" "restored rx-vlan-hw-parse on eth$n" syngate detach
  else
    stop_syngate
  fi
  expect "eth$n" "rx-vlan-offload: on" offloads_of "eth$n"
done
