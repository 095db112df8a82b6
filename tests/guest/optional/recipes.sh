# shellcheck shell=bash
# The recipes of docs/recipes.md, as they are written, with Debian's own servers on a fresh system.
boot_server
recipes=(nginx HAProxy sshd 'A Docker host')

step "a container to publish, and a key for sshd"
cp "$(command -v busybox)" "${share:?}"
head -c 300000 /dev/urandom >"$share/page"
ssh-keygen -q -t ed25519 -N '' -f "$share/key"
in_guest <<'END'
systemctl start docker nginx haproxy ssh
cp /share/page /var/www/html/
tar -cC /share busybox page | docker import --change 'CMD ["/busybox", "httpd", "-f"]' - my-app
docker run --detach --publish 8001:80 my-app
install -D -m 600 /share/key.pub /root/.ssh/authorized_keys
apt-get install -qq /share/syngate_*.deb
systemctl start syngate
END
ssh=(ssh -F none -i "$share/key" -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null root@198.18.0.2)
start_in_client earlier "${ssh[@]}" 'touch /share/open; until [ -e /share/go-on ]; do sleep 1; done; echo whole'
earlier=$!
await "a session from before" test -e "$share/open"

for recipe in "${recipes[@]}"; do
  step "$recipe"
  [[ $recipe == sshd ]] || blocks_of recipes.md sh "## $recipe" | as_user
  blocks_of recipes.md toml "## $recipe" >"$share/service.toml"
  as_user <<<'cat service.toml >>/etc/syngate/syngate.toml; syngate reload; syngate doctor'
done
touch "$share/go-on"
wait "$earlier"
expect "the session from before" whole cat "$share/earlier.log"

over_mptcp() { in_client socat -t 60 - "TCP:198.18.0.2:$1,protocol=262,shut-none" <<<$'GET /page HTTP/1.0\r\n\r'; }

serves_all() {
  local fast mptcp
  fetch_page 198.18.0.2:80 --tcp-fastopen
  fast=$(client_counter TcpExtTCPFastOpenActive) mptcp=$(client_counter MPTcpExtMPCapableSYNACKRX)
  for port in 80 8000; do fetch_page "198.18.0.2:$port" --tcp-fastopen; done
  fetch_page 198.18.0.2:8001
  expect "HAProxy's page" '^hello, 198.18.0.1$' in_client curl -sS --tcp-fastopen http://198.18.0.2:443/
  expect "Fast Open" "^$((fast + 3))$" client_counter TcpExtTCPFastOpenActive
  expect "HAProxy's page over MPTCP" 'hello, 198.18.0.1$' over_mptcp 443
  over_mptcp 8000 | tail -c 300000 | cmp - "$share/page"
  expect "the address that sshd sees" 'SSH_CLIENT=198.18.0.1 ' \
    in_client "${ssh[@]}" -o 'ProxyCommand=socat - TCP:%h:%p,protocol=262' env
  expect "MPTCP" "^$((mptcp + 3))$" client_counter MPTcpExtMPCapableSYNACKRX
}

step "calm"
serves_all
step "stateless"
as_user <<<"sed -i '/^listen/a syn_cookies = \"always\"' /etc/syngate/syngate.toml; syngate reload"
serves_all
fetch_page 198.18.0.2:80
expect_stats '.gate.kernel_cookie >= 1 and .gate.cookie >= 3 and .gate.kernel_fallback == 0'

step "sshd without syngate"
in_guest systemctl stop syngate
in_client "${ssh[@]}" true
