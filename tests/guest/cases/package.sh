# shellcheck shell=bash
# The .deb under a live systemd: from installing to purging, with upgrades, a kill and a kernel that refuses.
make_packages
boot --systemd --nic virtio-net-pci
cp "$BUILD"/packages/*.deb "${share:?}"

unit() { in_guest systemctl show --value --property "$1" syngate; }
unit_is() { [[ $(unit "$1") == "$2" ]]; }
journal() { in_guest journalctl --output cat --unit syngate | tee "$share/journal.log"; }

step "install and start"
in_guest <<'END'
rm /usr/local/bin/syngate
# This host's whole package database takes an emulated dpkg half a minute to read, each time.
libc=$(dpkg-query --status libc6)
mount -t tmpfs none /var/lib/dpkg
mkdir /var/lib/dpkg/{info,updates}
echo "$libc" >/var/lib/dpkg/status
echo 1 >/var/lib/dpkg/info/format
: >/var/lib/dpkg/info/libc6:amd64.list
dpkg --no-triggers --install /share/syngate_*.deb
systemctl enable --now syngate || { journalctl --unit syngate && exit 1; }
END
expect "the example's page" '^200$' \
  in_client curl -sS --max-time 60 -o /dev/null -w '%{http_code}' http://198.18.0.2:8080/

step "a reload adds a kernel service"
serve_page "listen 80;"
in_guest <<'END'
cat >>/etc/syngate/syngate.toml <<'SERVICE'
[[service]]
name = "web"
listen = ":80"
backend = "kernel"
syn_cookies = "always"
uto = { advertise = "5m" }
cgroup = "/sys/fs/cgroup/system.slice"
SERVICE
systemctl reload syngate || { journalctl --unit syngate && exit 1; }
END
fetch_page 198.18.0.2:80
# A slow guest may count the cookie for the ACK and again for the request behind it.
expect_stats '.gate.kernel_cookie >= 1 and .gate.kernel_fallback == 0 and .kernel.uto_applied == 1'

step "upgrading the package drops no connection"
in_guest <<'END'
printf '[[service]]\nname = "relay"\nlisten = ":81"\nbackend = "127.0.0.1:80"\n' >>/etc/syngate/syngate.toml
systemctl reload syngate
END
# This client reads nothing until both upgrades are done.
rm -f "$share/upgraded"
start_in_client held bash -c "exec 3<>/dev/tcp/198.18.0.2/81; printf 'GET /page HTTP/1.0\r\n\r\n' >&3
  until [[ -e $share/upgraded ]]; do sleep 0.2; done; tail -c 2000000 <&3 >$share/held"
download=$!
await "the download" expect_stats '.usage.connections == 1'
first=$(unit MainPID)
in_guest sed -i '1i limits.connections = 1000' /etc/syngate/syngate.toml
for _ in 1 2; do in_guest sh -c 'dpkg --no-triggers --install /share/syngate_*.deb'; done
syngate status --json | jq -e ".pid == $(unit MainPID) and .retired[0].pid == $first"
unit_is ActiveState active
unit_is NRestarts 0
fetch_page 198.18.0.2:80
expect_stats '.gate.kernel_fallback == 0 and .kernel.uto_applied >= 2'
touch "$share/upgraded"
wait "$download"
cmp "$share/held" "$share/page"
await "the retired process to end" in_guest test ! -e "/proc/$first"
unit_is ActiveState active

step "an upgrade with a wrong file leaves the daemon serving"
serving=$(unit MainPID)
in_guest sed -i '1i colour = 1' /etc/syngate/syngate.toml
expect "the refusal" 'colour.*serves on' in_guest sh -c 'dpkg --no-triggers --install /share/syngate_*.deb'
in_guest sed -i 1d /etc/syngate/syngate.toml
unit_is MainPID "$serving"
fetch_page 198.18.0.2:81

step "systemd replaces a killed daemon"
in_guest kill -KILL "$serving"
await "the restart" unit_is NRestarts 1
await "the new daemon" unit_is ActiveState active
fetch_page 198.18.0.2:80
expect_stats '.gate.kernel_cookie >= 1 and .gate.kernel_fallback == 0'
in_guest systemctl stop syngate
unit_is Result success
expect "qdiscs of syngate's" '^$' in_guest tc qdisc show dev eth0 ingress

# A kernel answers EINVAL to a BPF command or type that it does not know.
for refusal in 'EINVAL needs Linux 6.1 or later' 'ENOSYS CONFIG_BPF_SYSCALL' 'EPERM CAP_BPF'; do
  step "a kernel that answers ${refusal%% *}"
  in_guest <<END
mkdir -p /run/systemd/system/syngate.service.d
printf '[Service]\nSystemCallFilter=~bpf\nSystemCallErrorNumber=${refusal%% *}\n' \
  >/run/systemd/system/syngate.service.d/refuse.conf
systemctl daemon-reload
! systemctl start syngate
END
  # A unit that waits for its restart is "activating".
  unit_is ActiveState failed
  await "the message" eval "journal | grep '${refusal#* }'"
  [[ $(journal | grep -c "${refusal#* }") == 1 ]] || fail "the message came more than once"
done

step "purge"
in_guest <<'END'
dpkg --no-triggers --purge syngate
for path in /etc/syngate /var/lib/syngate /etc/systemd/system/*/syngate.service /usr/bin/syngate; do
  [[ ! -e $path && ! -L $path ]]
done
END
