# shellcheck shell=bash
# What a case is written with. scripts/matrix.sh sources this file and then the case, with KERNEL,
# BUILD and GUEST_NAME set. A case runs on the host, calls `boot` once, and fails with any command.
#
# NIC n is ethN in the guest (198.18.N.2, 2001:db8:N::2), and tapN for the client (.1 and ::1).
# The guest has the source and the build at their own paths, and the programs on its PATH.
set -Eeuo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
export GUEST_CACHE=${GUEST_CACHE:-${TMPDIR:-/tmp}/syngate-guest}
export PATH=$BUILD:$BUILD/tests:$PATH
# The guest's /share.
share=$GUEST_CACHE/run/$GUEST_NAME/share
client_jobs=()

guest() { "$root/tests/guest/guest.sh" "$@"; }

# Names what the case does next, in its log.
step() { echo "== $* (at $SECONDS s)"; }

# A line that matrix.sh prints even when the case passes.
note() { echo "note: $*"; }

fail() {
  echo "failed: $*" >&2
  exit 1
}

report_error() {
  local depth=0
  echo "failed: $BASH_COMMAND" >&2
  while caller $((depth++)) >&2; do :; done
}

# After the guest's end. QEMU's threads can run a stale breakpoint while Linux patches its own code.
emulator_crashed() { grep -qs 'int3: 0000' "$GUEST_CACHE/last-console-$GUEST_NAME.log"; }

# Ends the guest. After a failure it first shows the end of each log.
finish() {
  local status=$?
  trap - ERR
  if ((${#client_jobs[@]} > 0)); then kill "${client_jobs[@]}" 2>/dev/null || true; fi
  if ((status != 0)); then
    tail -n 15 "$share/../console.log" "$share"/*.log 2>/dev/null || true
    if [[ -n ${SYNGATE_KEEP_GUEST:-} ]]; then
      echo "The guest runs on: GUEST_NAME=$GUEST_NAME tests/guest/guest.sh exec|client|down"
      return
    fi
  fi
  guest down
}

start_guest() {
  guest up --kernel "$KERNEL" "$@"
  trap finish EXIT
  trap report_error ERR
}

# boot [OPTION...]: the options are those of guest.sh, such as --nic, --module and --systemd.
boot() {
  local folders=(--ro "$root")
  [[ $BUILD == "$root"/* ]] || folders+=(--ro "$BUILD")
  start_guest "${folders[@]}" "$@"
  in_guest ln -s "$BUILD/syngate" "$BUILD/tests/syngate_peer" /usr/local/bin/
}

# Has scripts/package.sh fill $BUILD/packages, unless what is there is up to date.
make_packages() {
  local stamp=$BUILD/packages/.made
  (
    flock 9
    [[ ! -e $stamp || -n $(find "$BUILD/syngate" "$root"/{docs,packaging,scripts} -newer "$stamp") ]] || exit 0
    SYNGATE_BUILD=$BUILD "$root/scripts/package.sh"
    touch "$stamp"
  ) 9>"$BUILD/packages.lock"
}

# boot_debian NAME PACKAGES [OPTION...]: a fresh Debian 12 under systemd, with its base system and the
# packages of that comma-separated list, whose servers are not started. It sees only $share of this host.
boot_debian() {
  local system
  system=$GUEST_CACHE/systems/$1-$(cksum <<<"$2" | cut -d ' ' -f 1)
  mkdir -p "${system%/*}"
  (
    flock 9
    [[ ! -d $system ]] || exit 0
    rm -rf "$system.part"
    # shellcheck source=scripts/archive.sh
    source "$root/scripts/archive.sh"
    archive_sources host | mmdebstrap --quiet --variant=minbase --include="systemd,dbus,iproute2${2:+,$2}" \
      --aptopt="$(apt-config dump Acquire)" --dpkgopt=force-unsafe-io \
      --hook-dir=/usr/share/mmdebstrap/hooks/merged-usr bookworm "$system.part" -
    rm -rf "$system.part"/etc/systemd/system/{multi-user,default}.target.wants
    mv "$system.part" "$system"
  ) 9>"$system.lock"
  start_guest --root "$system" --systemd "${@:3}"
}

# in_guest COMMAND..., or in_guest <<END with a script, which ends at its first failure.
in_guest() {
  if (($# > 0)); then guest exec "$@"; else guest exec <<<"set -eo pipefail; $(cat)"; fi
}

in_client() { guest client "$@"; }

# start_in_guest NAME COMMAND...: in the background, with its output in $share/NAME.log.
start_in_guest() {
  rm -f "$share/$1".{pid,status}
  in_guest <<END
(set +e; $(printf '%q ' "${@:2}") &>/share/$1.log & echo \$! >/share/$1.pid
 wait \$!; echo \$? >/share/$1.status) &>/dev/null &
END
  await "$1 to start" test -s "$share/$1.pid"
}

# stop_in_guest NAME [SIGNAL]: waits for its end. Its exit status is then in $share/NAME.status.
stop_in_guest() {
  in_guest kill "-${2:-TERM}" "$(<"$share/$1.pid")"
  await "$1 to end" test -s "$share/$1.status"
}

# start_in_client NAME COMMAND...: in the background, until the case ends. $! is its id.
start_in_client() {
  ip netns exec "vm-$GUEST_NAME" "${@:2}" &>"$share/$1.log" &
  client_jobs+=($!)
}

# await WHAT COMMAND...: repeats the command until it succeeds, for at most PATIENCE seconds.
await() {
  local output deadline=$((SECONDS + ${PATIENCE:-90}))
  until output=$("${@:2}" 2>&1); do
    ((SECONDS < deadline)) || fail "gave up waiting for $1: $output"
    sleep 0.2
  done
}

# expect WHAT PATTERN COMMAND...: its output must match the extended regular expression.
expect() {
  local output
  output=$("${@:3}" 2>&1) || true
  [[ $output =~ $2 ]] || fail "$1: expected /$2/, and got: $output"
}

syngate() { in_guest syngate "$@"; }

syngate_is_settled() { [[ -s $share/syngate.status ]] || syngate status; }

# start_syngate [ARGUMENT...]: with arguments for `run`, or else the configuration on the input.
start_syngate() {
  if (($# == 0)); then
    cat >"$share/syngate.toml"
    in_guest install -D /share/syngate.toml /etc/syngate/syngate.toml
  fi
  start_in_guest syngate syngate run "$@"
  await "syngate's first line" test -s "$share/syngate.log"
  await "syngate" syngate_is_settled
  [[ ! -s $share/syngate.status ]] || fail "syngate did not start"
}

stop_syngate() {
  stop_in_guest syngate
  [[ $(<"$share/syngate.status") == 0 ]] || fail "syngate ended with $(<"$share/syngate.status")"
}

# serve_page LISTEN_LINES: starts nginx in the guest, with 2 MB of random bytes as /page.
serve_page() {
  head -c 2000000 /dev/urandom >"$share/page"
  echo "daemon off; master_process off; events {} http { access_log off; server { $1 root /share; } }" \
    >"$share/nginx.conf"
  start_in_guest nginx nginx -e stderr -c /share/nginx.conf
  await nginx in_guest test -s /run/nginx.pid
}

# fetch_page ADDRESS:PORT [CURL_OPTION...]: and compares every byte.
fetch_page() { in_client curl -sS --max-time 60 "${@:2}" "http://$1/page" | cmp - "$share/page"; }

# counter NAME: one of the gate's.
counter() { syngate stats --json | jq -e ".gate.$1"; }

# expect_stats JQ_CONDITION: on `syngate stats --json`.
expect_stats() {
  local stats
  stats=$(syngate stats --json)
  jq -e "$1" <<<"$stats" >/dev/null || fail "not $1: $(jq -c 'del(.. | select(. == 0))' <<<"$stats")"
}

# client_counter NAME: one of the client kernel's, as nstat names it.
client_counter() { in_client nstat -asjz "$1" | jq -e ".kernel.$1"; }

# run_tests_in_guest [CTEST_ARGUMENT...]: notes the tally, and why any test was left out.
run_tests_in_guest() {
  local status=0
  in_guest ctest --test-dir "$BUILD" --output-on-failure --no-tests=error --timeout 1800 -j 2 \
    --output-log /share/tests.out "$@" | sed -u 's/\.\{4,\}/ /' || status=$?
  in_guest cat "$BUILD/Testing/Temporary/LastTest.log" | sed -n 's/^Left out, since //p' | sort |
    uniq -c | while read -r count cause; do note "$count left out, since $cause"; done
  note "$(grep 'tests passed' "$share/tests.out")"
  return "$status"
}

# blocks_of PAGE LANGUAGE HEADING: the fenced blocks of that language in one section of docs/PAGE.
blocks_of() {
  awk -v fence="\`\`\`$2" -v heading="$3" '
    /^```/ { fenced = !fenced; wanted = fenced && inside && $0 == fence; next }
    !fenced && /^## / { inside = $0 == heading }
    wanted' "$root/docs/$1" | grep '' || fail "docs/$1 has no $2 block under $3"
}

# Runs the shell text on the input in the guest, as a user would who has sudo.
as_user() { in_guest <<<"sudo() { \"\$@\"; }; cd /share; $(cat)"; }

# A fresh Debian with the servers that the manual names, and with syngate's packages in /share.
boot_server() {
  make_packages
  boot_debian server apparmor,ca-certificates,catatonit,crun,curl,docker.io,haproxy,iptables,kmod,nginx,openssh-server,podman \
    --memory 3072
  # Their storage drivers cannot lie on the guest's overlay.
  in_guest mount --mkdir -t tmpfs none /var/lib/containers
  in_guest mount --mkdir -t tmpfs none /var/lib/docker
  cp "$BUILD"/packages/*{.deb,-image.tar} "$share"
}
