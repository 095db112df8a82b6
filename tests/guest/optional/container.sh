# shellcheck shell=bash
# The container image under podman, with the commands of docs/install.md.
boot_server
printf '%s\n' 'interface = "eth0"' 'drain = "0s"' '[[service]]' 'name = "hello"' 'listen = ":8080"' \
  'backend = "http"' 'syn_cookies = "always"' 'fastopen = true' 'mptcp = true' >"${share:?}/syngate.toml"
in_guest install -D -m 644 /share/syngate.toml /etc/syngate/syngate.toml
commands=$(blocks_of install.md sh '## The container image')

syngate() { in_guest podman exec syngate syngate "$@"; }

step "an engine service"
as_user <<<"$commands"
await "the daemon" syngate status
for _ in cookie data; do page=$(in_client curl -sS --max-time 60 --tcp-fastopen http://198.18.0.2:8080/); done
expect "Fast Open" 'fastopen: yes' echo "$page"
expect "MPTCP" 'mptcp: yes' in_client syngate_peer get 8080
in_guest podman stop syngate
expect "the exit status" '^0$' in_guest podman inspect --format '{{.State.ExitCode}}' syngate

step "a kernel service"
in_guest podman rm syngate
in_guest systemctl start nginx
printf '%s\n' '[[service]]' 'name = "web"' 'listen = ":80"' 'backend = "kernel"' 'syn_cookies = "always"' \
  'fastopen = true' >>"$share/syngate.toml"
in_guest cp /share/syngate.toml /etc/syngate/
more=$(blocks_of install.md text '## The container image')
as_user <<<"${commands/--detach/--detach $more}"
await "the daemon" syngate status
expect "nginx's page" 'Welcome to nginx' in_client curl -sS --max-time 60 http://198.18.0.2/
expect_stats '.gate.kernel_cookie >= 1 and .gate.kernel_fallback == 0'
expect "warnings" '^$' eval "in_guest podman logs syngate 2>&1 | grep '^warning'"
in_guest podman stop syngate
