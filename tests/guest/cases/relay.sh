# shellcheck shell=bash
# A transparent relay under the systemd unit: its routing, its backend's absence and a local client.
boot --nic virtio-net-pci --systemd

cat >"${share:?}/syngate.toml" <<'END'
interface = "eth0"
drain = "0s"
[[service]]
name = "who"
listen = ":7000-7009"
backend = "127.0.0.1:22"
transparent = true
[[service]]
name = "web"
listen = ":80"
backend = "kernel"
END
in_guest <<END
install -D /share/syngate.toml /etc/syngate/syngate.toml
sed 's|=syngate |=/usr/local/sbin/syngate |' ${root:?}/packaging/syngate.service >/etc/systemd/system/syngate.service
install $BUILD/syngate /usr/local/sbin/syngate
iptables-legacy -A INPUT -p tcp --dport 80 -s 192.0.2.1 --syn -j DROP
systemctl daemon-reload
systemctl start syngate || journalctl -u syngate
END
ask() { socat -t 30 -u "TCP:$1:7005" -; }
export -f ask

step "the firewall, as the unit lets it be read"
expect "status" 'rule 1 of the iptables-legacy chain filter INPUT' syngate status

step "a backend that is down"
await "the refusal" in_guest bash -c 'syngate status | grep -F "(down)"'
expect "a client" 'Connection refused' in_client bash -c 'ask 198.18.0.2'

step "the client's address"
# shellcheck disable=SC2016 # The variable is socat's.
start_in_guest who socat TCP6-LISTEN:22,fork SYSTEM:'echo $SOCAT_PEERADDR'
await "the backend" in_client bash -c 'ask 198.18.0.2'
expect "IPv4" 'ffff:c612:0001' in_client bash -c 'ask 198.18.0.2'
expect "IPv6" '2001:0db8:(0000:){5}0001' in_client bash -c 'ask [2001:db8::2]'

step "a client on the same host"
expect "its address" 'ffff:c612:0002' in_guest socat -t 30 -u TCP:198.18.0.2:7005 -

in_guest systemctl stop syngate
expect "rules that are left" '^0$' in_guest bash -c '(ip rule; ip -6 rule) | grep -c sport'
