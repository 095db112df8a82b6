# shellcheck shell=bash
# A stateless kernel service behind a VLAN device, a VRF, a bridge that calls iptables, and NAT.
boot --nic virtio-net-pci --module 8021q --module vrf --module br_netfilter --module nft_nat

# The client's kernel may lack 802.1Q, so it is a namespace in the guest, behind a veth pair.
cat >"${share:?}/talk.sh" <<'END'
# talk.sh ADDRESS PORT: two exchanges, of which the second needs the connection's socket.
exec 3<>"/dev/tcp/$1/$2"
for word in one two; do
  echo "$word" >&3
  read -r -t 30 -u 3 reply && printf '%s ' "$reply"
  [[ -z ${3:-} || $word == two ]] || until [[ -e $3 ]]; do sleep 0.2; done
done
END
in_guest <<'END'
ip netns add far
ip link add srv0 type veth peer name cli0 netns far
ip -batch - <<BATCH
link set srv0 up
link add link srv0 name srv0.10 up type vlan id 10
link add link srv0 name srv0.20 up type vlan id 20
link add link srv0 name srv0.30 up type vlan id 30
link add red up type vrf table 20
link add br0 up type bridge
link set srv0.20 master red
link set srv0.30 master br0
address add 10.0.0.2/24 dev srv0
address add 10.0.10.2/24 dev srv0.10
address add fe80::2/64 dev srv0.10 nodad
address add 10.0.20.2/24 dev srv0.20
address add 10.0.30.2/24 dev br0
BATCH
ip -n far -batch - <<BATCH
link set cli0 up
link add link cli0 name cli0.10 up type vlan id 10
link add link cli0 name cli0.20 up type vlan id 20
link add link cli0 name cli0.30 up type vlan id 30
address add 10.0.0.1/24 dev cli0
address add 10.0.10.1/24 dev cli0.10
address add fe80::1/64 dev cli0.10 nodad
address add 10.0.20.1/24 dev cli0.20
address add 10.0.30.1/24 dev cli0.30
BATCH
ip netns exec far ethtool -K cli0 tx off >/dev/null
echo 1 >/proc/sys/net/ipv4/tcp_l3mdev_accept
nft -f - <<RULES
table ip t {
  chain input { type filter hook input priority 0; ct state invalid drop; }
}
RULES
END
start_in_guest web socat TCP6-LISTEN:80,fork,backlog=128 PIPE
start_in_guest bound socat TCP4-LISTEN:81,fork,backlog=128,so-bindtodevice=srv0.10 PIPE
start_in_guest holder socat TCP4-LISTEN:82,fork,backlog=128 PIPE
await "the servers" in_guest bash -c 'ss -Hltn | wc -l | grep -x 3'
start_syngate <<'END'
interface = "srv0"
attach = "tc"
vlans = [10, 20, 30]
drain = "0s"
[[service]]
name = "web"
listen = ["10.0.0.2:82", "10.0.10.2:80-81", "[fe80::2]:80", "10.0.20.2:80", "10.0.30.2:80"]
backend = "kernel"
syn_cookies = "always"
END
talk=(ip netns exec far bash /share/talk.sh)

# connects HOW ADDRESS PORT: HOW is stateless or stateful.
connects() {
  expect "$2 port $3" "^one two $1\$" in_guest <<END
cookies() { syngate stats --json | jq .gate.kernel_cookie; }
before=\$(cookies)
${talk[*]} $2 $3
if ((\$(cookies) > before)); then echo stateless; else echo stateful; fi
END
}

step "a VLAN, its link-local peer and a bridge"
for address in 10.0.10.2 fe80::2%cli0.10 10.0.30.2; do connects stateless "$address" 80; done

step "a VRF, and a listener that is bound to the VLAN device"
connects stateful 10.0.20.2 80
connects stateful 10.0.10.2 81
expect "status" 'bound to srv0.10.*in the VRF red.*without binding.*out of the VRF' syngate status

step "both remedies, and NAT, which undoes syngate's own cookie"
stop_in_guest bound
start_in_guest unbound socat TCP4-LISTEN:81,fork,reuseaddr,backlog=128 PIPE
await "the server" in_guest bash -c 'ss -Hltn | grep -F 0.0.0.0:81'
in_guest <<'END'
ip link set srv0.20 nomaster
nft 'add chain ip t published { type nat hook prerouting priority -100; }'
nft add rule ip t published tcp dport 82 dnat to 10.0.0.2:80
syngate reload
END
connects stateless 10.0.20.2 80
connects stateless 10.0.10.2 81
connects stateless 10.0.30.2 80

step "a connection that outlives its NAT rule"
expect "status" 'sends port 82 elsewhere' syngate status
start_in_guest translated "${talk[@]}" 10.0.0.2 82 /run/go-on
await "the first echo" grep -q one "$share/translated.log"
in_guest bash -c 'nft flush chain ip t published && syngate reload && touch /run/go-on'
await "the second echo" grep -q two "$share/translated.log"
expect "translated segments" '^[1-9]' counter kernel_translated
expect "dropped segments" '^0$' counter bad_cookie
stop_syngate
