#!/usr/bin/env bash
# Builds, then puts syngate before nginx between two network namespaces, and shows that Fast Open
# and MPTCP work while the port is calm and while it takes a SYN load. Needs root.
# SYNGATE_BUILD=FOLDER takes the programs from there, and builds nothing.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"

client=syngate-demo-$$-client
server=syngate-demo-$$-server
programs=$(cd "$root" && realpath -m "${SYNGATE_BUILD:-build}")
peer=$programs/tests/syngate_peer
children=()
declare -A table

clean_up() {
  local status=$?
  if ((${#children[@]} > 0)); then kill "${children[@]}" 2>/dev/null || true; fi
  wait
  if ((status != 0)); then tail -n 20 "$folder"/*.log >&2 || true; fi
  ip netns delete "$client" 2>/dev/null || true
  ip netns delete "$server" 2>/dev/null || true
  rm -rf "$folder"
}

fail() {
  echo "demo: $*" >&2
  exit 1
}

in_client() { ip netns exec "$client" "$@"; }
in_server() { ip netns exec "$server" "$@"; }
syngate() { "$programs/syngate" -c "$folder/syngate.toml" "$@"; }

# start NAMESPACE LOG COMMAND...
start() {
  ip netns exec "$1" "${@:3}" >"$folder/$2.log" 2>&1 &
  children+=($!)
}

# await WHAT COMMAND...
await() {
  local deadline=$((SECONDS + 60))
  while ((SECONDS < deadline)); do
    if "${@:2}" &>/dev/null; then return; fi
    sleep 0.05
  done
  fail "gave up waiting for $1"
}

# set_up_host NAMESPACE DEVICE ADDRESS
set_up_host() {
  ip -n "$1" link set lo up alias syngate-test
  ip -n "$1" address add "$3/24" dev "$2"
  # A veth end needs these to finish its checksums and to take frames from XDP_TX.
  ip netns exec "$1" ethtool -K "$2" tx off gro on >/dev/null
  ip netns exec "$1" sh -c 'echo 3 >/proc/sys/net/ipv4/tcp_fastopen'
  ip -n "$1" link set "$2" up
}

link_is_up() { [[ $(ip -n "$client" link show cli0) == *"state UP"* ]]; }

make_network() {
  ip netns add "$client"
  ip netns add "$server"
  ip link add cli0 netns "$client" type veth peer name srv0 netns "$server"
  set_up_host "$client" cli0 198.18.0.1
  set_up_host "$server" srv0 198.18.0.2
  # The load's source addresses are the client's, which leaves their SYN-ACKs unanswered.
  ip -n "$client" route add local 198.19.0.0/16 dev lo
  ip -n "$client" rule add from 198.19.0.0/16 blackhole
  ip -n "$server" route add 198.19.0.0/16 via 198.18.0.1
  await "the link" link_is_up
}

start_servers() {
  cat >"$folder/nginx.conf" <<END
daemon off; pid $folder/nginx.pid; events {}
http {
  access_log off;
  server { listen 127.0.0.1:8080; listen 81 fastopen=4096; listen 82 fastopen=4096; return 200 "hello from nginx"; }
}
END
  cat >"$folder/syngate.toml" <<END
interface = "srv0"
attach = "native"
state_dir = "$folder/state"
run_dir = "$folder/run"
drain = "0s"

[[service]]
name = "engine"
listen = ":80"
backend = "127.0.0.1:8080"
fastopen = true
mptcp = true

[[service]]
name = "kernel"
listen = [":81", ":82"]
backend = "kernel"
fastopen = true
mptcp = true
END
  # nginx cannot open an MPTCP listener, but takes one over as it would from an older nginx.
  start "$server" nginx env NGINX='3;' "$peer" listen 81 nginx -e stderr -c "$folder/nginx.conf"
  await nginx test -s "$folder/nginx.pid"
  start "$server" syngate "$programs/syngate" -c "$folder/syngate.toml" run
  await syngate syngate status
}

is_stateless() { syngate stats --json | jq -e ".services.$1.stateless"; }

# Prints the client kernel's counters and syngate's as one JSON object.
snapshot() {
  { in_client nstat -asjz && syngate stats --json; } | jq -s '.[0].kernel + .[1].gate'
}

fetch() {
  [[ $(in_client curl -sS --noproxy '*' --max-time 30 --tcp-fastopen "http://198.18.0.2:$1/") == "hello from nginx" ]] ||
    fail "curl did not get nginx's page from port $1"
}

# visit COLUMN FAST_OPEN_PORT MPTCP_PORT: a client without a cookie makes two requests, and an MPTCP client makes one.
visit() {
  local column=$1 port=$2 before name count
  ip -n "$client" tcp_metrics flush
  before=$(snapshot)
  fetch "$port"
  table[$column,cached]=$(ip -n "$client" tcp_metrics show | grep -c fo_cookie || true)
  fetch "$port"
  table[$column,mptcp]=0
  if [[ $(in_client "$peer" get "$3" || echo fallback) == *"hello from nginx" ]]; then
    table[$column,mptcp]=1
  fi
  while read -r name count; do
    table[$column,$name]=$count
  done < <(snapshot | jq -r --argjson before "$before" '
    with_entries(.value -= ($before[.key] // 0)) | .fastopen += .kernel_fastopen |
    to_entries[] | "\(.key) \(.value)"')
}

# show SERVICE FAST_OPEN_PORT MPTCP_PORT
show() {
  visit "$1 calm" "$2" "$3"
  start "$client" load "$peer" load "$2" "$(in_server cat /sys/class/net/srv0/address)" 60
  await "the $1 service to turn stateless" is_stateless "$1"
  visit "$1 loaded" "$2" "$3"
  is_stateless "$1" >/dev/null || fail "the load ended before the clients did"
  kill "${children[-1]}"
  wait "${children[-1]}" || true
  unset 'children[-1]'
}

# row LABEL KEY LEAST...: prints a line of the table, and notes each figure below its least.
row() {
  local label=$1 key=$2 column
  shift 2
  printf '  %-38s' "$label"
  for column in "${columns[@]}"; do
    printf '%15s' "${table[$column,$key]}"
    ((${table[$column,$key]} >= $1)) || missed+=("$label ($column)")
    shift
  done
  echo
}

report() {
  local columns=("engine calm" "engine loaded" "kernel calm" "kernel loaded") missed=()
  printf '\n%-40s%15s%15s%15s%15s\n' "backend and port" "${columns[@]}"
  echo "The client's kernel reports"
  row "Fast Open cookies received" cached 1 1 1 1
  row "requests that travelled in the SYN" TcpExtTCPFastOpenActive 1 1 1 1
  row "connections that stayed MPTCP" mptcp 1 1 1 1
  echo "syngate counts"
  row "Fast Open cookies given" fastopen_request 1 1 0 1
  row "SYNs admitted with their data" fastopen 1 1 1 1
  row "SYNs answered in XDP" syn_cookie 0 100 0 100
  row "MPTCP keys verified in XDP" mptcp_key_verified 0 1 0 1
  if ((fastopen_port != 81)); then
    echo "Linux $(uname -r) has no Fast Open on MPTCP listeners, so in the kernel columns"
    echo "Fast Open went to a TCP listener beside the MPTCP one."
  fi
  ((${#missed[@]} == 0)) || fail "this did not happen:$(printf '\n  %s' "${missed[@]}")"
  printf '\nFast Open and MPTCP held under the SYN load, with both backends.\n'
}

((EUID == 0)) || fail "run this as root: it makes network namespaces and attaches XDP programs"
if [[ -z ${SYNGATE_BUILD:-} ]]; then
  install_packages build test
  configure build -DSYNGATE_TESTS=ON
  build build syngate syngate_peer
fi

folder=$(mktemp -d /tmp/syngate-demo.XXXXXX)
trap clean_up EXIT
make_network
start_servers
fastopen_port=81
if [[ $(in_server "$programs/syngate" -c "$folder/syngate.toml" doctor) == *"no Fast Open on MPTCP listeners"* ]]; then
  fastopen_port=82
fi
show engine 80 80
show kernel "$fastopen_port" 81
report
