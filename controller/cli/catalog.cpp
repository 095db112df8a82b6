#include "cli/catalog.hpp"

#include <algorithm>

namespace syngate::cli {

const std::vector<Option>& options() {
  static const std::vector<Option> all = {
      {"config", 'c', "FILE",
       "The configuration file. Its run_dir selects the daemon. Default: "
       "/etc/syngate/syngate.toml."},
      {"run-dir", 0, "DIR", "The folder of the control socket, in place of the file's run_dir."},
      {"help", 'h', "", "Describe the command."},
      {"version", 'V', "", "Print the version."},
      {"json", 0, "", "Print JSON, one object a line."},
      {"verbose", 'v', "", "Log libbpf's messages too."},
      {"replace", 0, "",
       "Take over from the daemon that runs in the same run_dir, if there is one."},
      {"interface", 'i', "NAME",
       "A network interface. May be repeated. No configuration file is then read."},
      {"state-dir", 0, "DIR", "The folder of the stored state, in place of the file's state_dir."},
      {"attach", 0, "auto|native|generic|tc", "How to attach the gate."},
      {"name", 0, "NAME", "The service's name. Default: main."},
      {"listen", 'l', "[ADDRESS]:PORT", "Where the service listens. May be repeated."},
      {"backend", 'b', "BACKEND", "ADDRESS:PORT, unix:PATH, echo, http or kernel."},
      {"proxy-protocol", 0, "", "Send the backend a PROXY protocol v2 header."},
      {"syn-cookies", 0, "auto|always", "When handshakes are stateless."},
      {"fastopen", 0, "", "Use TCP Fast Open."},
      {"fastopen-pending", 0, "N", "The limit of pending Fast Open requests."},
      {"mptcp", 0, "", "Use Multipath TCP."},
      {"uto", 0, "DURATION", "Advertise this user timeout."},
      {"metrics", 0, "ADDRESS:PORT", "Serve Prometheus metrics there."},
      {"watch", 0, "", "Print again at each interval, with rates. A terminal gets graphs too."},
      {"interval", 0, "DURATION", "The interval of --watch. Default: 1s."},
      {"count", 'n', "N", "End after this many tables or packets."},
      {"all", 'a', "", "Show the counters that are zero too."},
      {"limit", 0, "N",
       "List at most this many, up to 100000. Default: 1000 connections, or 10 prefixes of each "
       "service."},
      {"service", 's', "NAME", "Show only this service."},
      {"state", 0, "STATE[,STATE]",
       "Only connections in these states, such as established or syn-received."},
      {"host", 0, "ADDRESS", "Show only this peer, given as an address or a prefix."},
      {"port", 'p', "PORT", "Only packets from or to this port."},
      {"reason", 'r', "NAME[,NAME]", "Only these reasons, or verdicts such as drop."},
      {"rate", 0, "N", "At most this many packets a second. Default: 100."},
      {"pcap", 'w', "FILE", "Write the packets to a pcap file too; - is the standard output."},
      {"reveal", 0, "", "Print the keys themselves."},
      {"source", 0, "ADDRESS", "The address to connect from."},
      {"timeout", 0, "DURATION", "How long to wait for the handshake. Default: 3m."},
      {"format", 0, "man|markdown|counters|bash",
       "Print the whole manual, the counters' meanings, or the completion script."},
  };
  return all;
}

const Option& option(std::string_view name) {
  return *std::ranges::find(options(), name, &Option::name);
}

const std::vector<std::string_view>& common_options() {
  static const std::vector<std::string_view> names = {"config", "run-dir", "help", "version"};
  return names;
}

// clang-format off
const std::vector<Command>& commands() {
  static const std::vector<Command> all = {
      {"run", "", 0, 0, "Attach to the interface and serve",
       "Stays in the foreground and needs root. With --interface, flags give one service and no "
       "file is read. SIGHUP reloads the file. SIGTERM and SIGINT stop new connections, give open "
       "ones the drain time to finish, and then reset them; a second signal does "
       "not wait. With --replace, the running daemon keeps its open connections and exits once they "
       "have ended, and no client is refused.",
       {"replace", "verbose", "interface", "state-dir", "attach", "name", "listen", "backend",
        "proxy-protocol", "syn-cookies", "fastopen", "fastopen-pending", "mptcp", "uto", "metrics"},
       {"run -c /etc/syngate/syngate.toml", "run --replace",
        "run -i eth0 --listen :443 --backend 127.0.0.1:8443 --fastopen --mptcp"}},
      {"check", "", 0, 0, "Validate the configuration",
       "Needs no root and no interface. An error starts with FILE:LINE. The secret file is "
       "checked too, if it is there and readable.",
       {"json"}, {"check -c new.toml"}},
      {"doctor", "", 0, 0, "Explain what this host lacks",
       "Checks privileges, kernel features, the driver, queues, MTU, offloads, other attached "
       "programs, the firewall and settings, and gives a remedy for each finding. Changes nothing. "
       "Exits 1 if syngate cannot serve as configured.",
       {"json", "interface"}, {"doctor", "doctor -i eth0"}},
      {"status", "", 0, 0, "Show the attach mode, queues and services",
       "Exits 0 only while the daemon is serving.",
       {"json"}, {"status", "status --json | jq .attach"}},
      {"stats", "", 0, 0, "Show the counters, by reason",
       "Counters start at zero with the daemon, and outlast an upgrade. JSON always has all of them. "
       "--service narrows the gate's counters; the engine counts for all services together.",
       {"json", "all", "service", "watch", "interval", "count"}, {"stats", "stats --watch --interval 5s"}},
      {"connections", "", 0, 0, "List the engine's connections and their subflows",
       "Established ones come first, then those that are closing, then handshakes; within each, the "
       "oldest first. A kernel service's connections are the kernel's, and ss lists them.",
       {"json", "limit", "state", "host", "service"},
       {"connections", "connections --state established --host 198.51.100.0/24",
        "connections --json --limit 50000"}},
      {"sources", "", 0, 0, "Show the prefixes that send the most SYNs",
       "Lists each service's /24s and /48s of the last 30 to 60 seconds, with the share of their "
       "handshakes that finished. The figures are estimates from samples. Where hardly any finish, "
       "the addresses look forged.",
       {"json", "limit", "service"}, {"sources", "sources --service web --limit 50"}},
      {"trace", "", 0, 0, "Print each packet's verdict and reason",
       "Shows what the gate does, which tcpdump cannot see. Runs until it is interrupted or has "
       "reached --count. One trace runs at a time.",
       {"json", "service", "host", "port", "reason", "rate", "count", "pcap"},
       {"trace --host 198.51.100.9", "trace --service web --count 1000 --pcap web.pcap"}},
      {"key show", "", 0, 0, "Show the Fast Open keys' fingerprints",
       "With --reveal it prints only PRIMARY,BACKUP, as net.ipv4.tcp_fastopen_key takes them.",
       {"json", "reveal"},
       {"key show", "key show --reveal | ssh node4 'cat > /proc/sys/net/ipv4/tcp_fastopen_key'"}},
      {"key set", "PRIMARY[,BACKUP]", 1, 1, "Set the Fast Open keys",
       "Keys are spelled as in net.ipv4.tcp_fastopen_key. A dash reads them from the standard "
       "input, which keeps them out of the process list. They are stored, and timed rotation "
       "is suspended until the next key rotate.",
       {"json"}, {"key set - < /proc/sys/net/ipv4/tcp_fastopen_key"}},
      {"key rotate", "", 0, 0, "Switch to a new Fast Open key",
       "The old primary key becomes the backup, and timed rotation goes on. With a secret_file, "
       "this command only undoes key set. Replace that file to change a fleet's keys.",
       {"json"}, {"key rotate"}},
      {"limit set", "SERVICE N", 2, 2, "Change a service's limit of pending Fast Open requests",
       "Holds until the next reload or restart. 0 accepts no data in SYNs.",
       {"json"}, {"limit set web 4096"}},
      {"uto set", "SERVICE on|off|KEY=VALUE...", 2, 5, "Change a User Timeout Option policy",
       "Works for a service or a forward. The keys are advertise, min, max and changeable; those "
       "not given stay as they are. The change also applies to open engine connections. It holds "
       "until the next reload or restart.",
       {"json"}, {"uto set web advertise=10m max=2h", "uto set web off"}},
      {"cache list", "", 0, 0, "List the Fast Open client's cookies",
       "Also lists the paths on which Fast Open failed, and how long it stays off on each.",
       {"json"}, {"cache list"}},
      {"cache flush", "", 0, 0, "Forget the Fast Open client's cookies and failures",
       "The stored copy is emptied too.",
       {"json"}, {"cache flush"}},
      {"connect", "HOST:PORT", 1, 1, "Connect the standard input and output to a server",
       "Like netcat, through the engine's client. Uses the running daemon; without one it attaches "
       "for this connection alone. Exits 0 only if both directions ended in order.",
       {"fastopen", "mptcp", "uto", "source", "timeout", "interface", "state-dir"},
       {"connect --fastopen --mptcp 192.0.2.7:80 < request.txt", "connect -i eth0 192.0.2.7:7"}},
      {"reload", "", 0, 0, "Apply the configuration again",
       "Drops no connection. A wrong file changes nothing. The daemon reads the file that it was "
       "started with.",
       {"json"}, {"reload"}},
      {"upgrade", "", 0, 0, "Replace the daemon with the installed program, and drop nothing",
       "The daemon's command line runs again with --replace, in the daemon's namespaces and "
       "cgroup, also under systemd. This applies the keys that a reload cannot, except interface, "
       "state_dir and run_dir. If the new program fails, this says why, and the old one serves on.",
       {"json"}, {"upgrade"}},
      {"detach", "", 0, 0, "Remove everything attached",
       "Stops a running daemon at once, which resets the engine's connections. Also removes what "
       "a killed daemon left, and restores the settings that it changed. BPF programs of other "
       "software stay attached.",
       {"json", "interface", "state-dir"}, {"detach", "detach -i eth0"}},
      {"help", "[COMMAND]", 0, 2, "Describe a command",
       "Without a command it lists them all.",
       {"format"}, {"help key set"}},
  };
  return all;
}
// clang-format on

}  // namespace syngate::cli
