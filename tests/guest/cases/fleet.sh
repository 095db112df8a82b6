# shellcheck shell=bash
# The set-up of docs/fleet.md: two nodes behind two keepalived directors, in direct-routing and in
# tunnel mode, under a SYN load. Each is a namespace on the guest's bridge. Port 80 is the engine's,
# and 90 and 91 are kernel services.
boot --module ip_vs --module ip_vs_mh --module ipip --module ip_gre --module ip6_tunnel
vip=198.18.0.2 vip6=2001:db8::2

in_guest <<END
ip address flush dev eth0 scope global
ip link add lan up type bridge mcast_snooping 0
ip link set eth0 master lan
for host in 11 12 21 22; do
  ip netns add h\$host
  ip link add port\$host master lan up type veth peer name eth0 netns h\$host
  ip -n h\$host -batch - <<BATCH
link set lo up
link set eth0 address 02:00:00:00:00:\$host up
address add 198.18.0.\$host/24 dev eth0
address add 2001:db8::\$host/64 dev eth0 nodad
route add 198.19.0.0/16 via 198.18.0.1
BATCH
done
for node in h11 h12; do
  ip netns exec \$node sysctl -q net.ipv4.conf.all.arp_ignore=1 net.ipv4.conf.all.arp_announce=2 \
    net.mptcp.allow_join_initial_addr_port=0
  # Linux's ADD_ADDR is ignored if data overtakes it, and by default comes again only after 120 s.
  ip netns exec \$node sysctl -q net.mptcp.add_addr_timeout=1
  ip -n \$node -batch - <<BATCH
address add $vip/32 dev lo
address add $vip6/128 dev lo
link set tunl0 up
link set gre0 up
link set ip6tnl0 up
address add $vip/32 dev tunl0
address add $vip/32 dev gre0
mptcp endpoint add 198.18.0.\${node#h} signal
BATCH
done
# The first node has native XDP, for which its veth pair must act like a wire.
ethtool -K port11 tx off gro on >/dev/null
ip netns exec h11 ethtool -K eth0 tx off >/dev/null
for director in h21 h22; do
  ip netns exec \$director sysctl -q net.ipv4.vs.sloppy_tcp=1 net.ipv6.conf.all.forwarding=1
done
ip -n h22 address add $vip6/64 dev eth0 nodad preferred_lft 0
(umask 077; openssl rand -hex 32 >/run/secret)
END
in_client sh -ec 'sysctl -q net.ipv4.neigh.tap0.mcast_solicit=30
  ip mptcp limits set subflows 2 add_addr_accepted 2
  ip route add local 198.19.0.0/16 dev lo; ip rule add from 198.19.0.0/17 blackhole'

# configure_node HOST ATTACH
configure_node() {
  cat >"${share:?}/h$1.toml" <<END
interface = "eth0"
attach = "$2"
state_dir = "/run/state$1"
run_dir = "/run/syngate$1"
drain = "0s"
tunnels = ["198.18.0.20/30", "2001:db8::20/126"]
[keys]
secret_file = "/run/secret"
[[service]]
name = "engine"
listen = ":80"
backend = "echo"
syn_rate_threshold = 20
fastopen = true
mptcp = true
mptcp_join_initial = false
mptcp_addresses = ["198.18.0.$1"]
[[service]]
name = "kernel"
listen = ":90-91"
backend = "kernel"
syn_cookies = "always"
mss = 1400
fastopen = true
mptcp = true
END
}

node_stats() { in_guest syngate -c "/share/h$1.toml" stats --json; }

configure_node 11 native
configure_node 12 auto
for host in 11 12; do
  start_in_guest "echo$host" ip netns exec "h$host" syngate_peer echo 90 91m
  await "the listeners" test -s "$share/echo$host.log"
  start_in_guest "node$host" ip netns exec "h$host" syngate -c "/share/h$host.toml" run
done
for host in 11 12; do await "node $host" node_stats "$host"; done

# virtual_server ADDRESS PORT METHOD NODE_PREFIX
virtual_server() {
  echo "virtual_server $1 $2 {
    protocol TCP
    lvs_sched mh
    mh-port
    lvs_method $3"
  for host in 11 12; do printf 'real_server %s %s {\n}\n' "$4$host" "$2"; done
  echo "}"
}

# start_director HOST METHOD: the one with the lower address is preferred.
start_director() {
  {
    echo "vrrp_instance fleet {
      interface eth0
      virtual_router_id 7
      priority $((200 - $1))
      virtual_ipaddress {
        $vip/32
      }
    }"
    for port in 80 90 91; do
      virtual_server "$vip" "$port" "$2" 198.18.0.
      virtual_server "$vip6" "$port" "${2%% *}" 2001:db8::
    done
  } >"$share/keepalived$1.conf"
  in_guest install -m 644 "/share/keepalived$1.conf" /run/
  start_in_guest "director$1" ip netns exec "h$1" keepalived -nl -f "/run/keepalived$1.conf" \
    -p "/run/keepalived$1.pid" -r "/run/vrrp$1.pid" -c "/run/checkers$1.pid"
}

has_vip() { in_guest ip -n "h$1" address show dev eth0 | grep -F "$vip/32"; }

# load_through HOST: for at most five minutes, and no faster than an emulated guest can forward.
load_through() {
  [[ -z ${load:-} ]] || kill "$load"
  start_in_client load syngate_peer load 80 "02:00:00:00:00:$1" 300 tap0 200
  load=$!
}

# have_risen CONDITION: holds on each node, with rose(.gate.NAME) counted since `mark`.
mark() { for host in 11 12; do node_stats "$host" >"$share/before$host.json"; done; }
have_risen() {
  for host in 11 12; do
    node_stats "$host" | jq -e --slurpfile before "$share/before$host.json" \
      "def rose(path): path - (\$before[0] | path); $1" || return
  done
}

# on_both_nodes ADDRESS CONDITION PORT...: each connection's port picks its node, so this repeats.
on_both_nodes() {
  local round
  mark
  for ((round = 0; round < 25; round++)); do
    in_client syngate_peer check "$1" "${@:3}"
    if have_risen "$2" >/dev/null; then return; fi
  done
  fail "not on both nodes: $2"
}

shows_the_fleet() {
  mark
  await "the load on both nodes" have_risen 'rose(.gate.syn_cookie) > 100 and .services.engine.stateless'
  on_both_nodes "$1" 'rose(.gate.fastopen) > 0 and rose(.gate.kernel_fastopen) > 0 and
    .gate.fastopen_wrong_cookie == 0' 80f 90f
  on_both_nodes "$1" 'rose(.gate.cookie) > 0 and rose(.gate.kernel_cookie) > 0 and
    rose(.engine.mptcp_joins) > 0 and .gate.join_refused == 0' 80ms 91ms
}

for method in DR TUN; do
  step "$method: cookies and joins"
  start_director 21 "$method"
  await "the first director" has_vip 21
  start_director 22 "$method"
  load_through 21
  shows_the_fleet "$vip"

  step "$method: a failover, with connections open"
  rm -f "$share/go-on"
  start_in_client held bash -c "until [[ -e $share/go-on ]]; do sleep 0.2; done |
    syngate_peer hold $vip 80 80m 90 91m"
  held=$!
  await "the connections" grep -q holding "$share/held.log"
  stop_in_guest director21
  await "the second director" has_vip 22
  load_through 22
  touch "$share/go-on"
  wait "$held"
  shows_the_fleet "$vip"
  [[ $method == TUN ]] || stop_in_guest director22
done

step "IP6IP6 and GRE"
on_both_nodes "$vip6" 'rose(.gate.cookie) > 0 and rose(.gate.kernel_cookie) > 0' 80 90
stop_in_guest director22
start_director 22 "TUN type gre"
await "the director" has_vip 22
on_both_nodes "$vip" 'rose(.gate.cookie) > 0 and rose(.gate.kernel_cookie) > 0' 80 90
# Only one node can have given the client its cookie for the fleet's address.
requests=$(for host in 11 12; do node_stats "$host"; done | jq -s 'map(.gate.fastopen_request) | add')
((requests == 1)) || fail "the client asked for $requests Fast Open cookies"

step "replies that leave by a tunnel device"
in_guest <<'END'
ip netns exec h21 sysctl -q net.ipv4.ip_forward=1
ip -n h21 link set tunl0 up
for host in 11 12; do
  ip -n h$host link add back up type ipip local 198.18.0.$host remote 198.18.0.21
  ip -n h$host route add 198.18.0.1 dev back
done
END
on_both_nodes "$vip" 'rose(.gate.cookie) > 0 and rose(.gate.reply_via_linux) >= 2' 80 90
carried=$(in_guest ip -n h21 -s -j link show tunl0 | jq '.[0].stats64.rx.bytes')
((carried > 4 * 300000)) || fail "the tunnel carried only $carried bytes"
for host in 11 12; do stop_in_guest "node$host"; done
