# shellcheck shell=bash
# docs/guide.md from top to bottom, on a fresh system: each command is the one that the page gives.
boot_server
in_guest <<<"echo 'APT::Get::Assume-Yes true;' >/etc/apt/apt.conf.d/yes"
blocks_of recipes.md sh '## nginx' | as_user

follow() {
  step "$1"
  blocks_of guide.md sh "## $1" | as_user | tee "${share:?}/output"
}
printed() { expect "$1" "$2" cat "$share/output"; }
hello() { in_client curl -sS --max-time 60 --tcp-fastopen http://198.18.0.2:8080/; }

follow '1. Install'

blocks_of guide.md toml '## 3. Configure' >"$share/syngate.toml"
in_guest cp /share/syngate.toml /etc/syngate/
follow '3. Configure'
printed "the attach mode" 'ok +driver +the gate runs in native XDP on eth0'

follow '4. Start'
printed "the services" 'hello +:8080 +http +auto, calm.*web +:80 +kernel +auto, calm'
expect "the first request" 'fastopen: no' hello
expect "the second request" "$(blocks_of guide.md text '## 4. Start' | tail -n 4)" hello
expect "the user's server" 'Welcome to nginx' in_client curl -sS --max-time 60 http://198.18.0.2/

in_guest ip route add default via 198.18.0.1
in_client sh -ec 'ip route add local 198.19.0.0/16 dev lo; ip rule add from 198.19.0.0/17 blackhole'
start_in_client load syngate_peer load 8080 52:54:00:00:00:02 120 tap0 2000
load=$!
await "the flood" expect_stats '.services.hello.stateless and .gate.syn_cookie > 5000'
follow '5. Watch'
printed "the log" 'hello is now stateless'
printed "the counters" 'gate +syn_cookie +reply'
printed "the sources" 'looks forged'
read -ra trace < <(blocks_of guide.md text '## 5. Watch' | sed -n 's/^\$ sudo //p')
start_in_guest trace "${trace[@]}"
await "the trace" grep -q tracing "$share/trace.log"
for _ in 1 2 3; do expect "Fast Open in the flood" 'fastopen: yes' hello; done
await "the trace's end" test -s "$share/trace.status"
expect "the trace" '\[S\] [0-9]+ bytes: engine fastopen' cat "$share/trace.log"
kill "$load"

blocks_of guide.md toml '## 6. Change the configuration' >"$share/forward.toml"
as_user <<<'cat forward.toml >>/etc/syngate/syngate.toml'
follow '6. Change the configuration'
expect "the live settings" 'hello .* limit 4096 .*10m.*api' syngate status

follow '7. Keys'
expect "a cookie of the previous key" 'fastopen: yes' hello

follow '9. Upgrade'
printed "the upgrade" 'has taken over'
expect "a cookie from before the upgrade" 'fastopen: yes' hello

follow '10. Stop and remove'
in_guest test ! -e /etc/syngate -a ! -e /var/lib/syngate
expect "the user's server, alone again" 'Welcome to nginx' in_client curl -sS --max-time 60 http://198.18.0.2/
