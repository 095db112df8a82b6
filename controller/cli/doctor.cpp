// `syngate doctor`: compares the configuration with this host.
#include <fmt/core.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/utsname.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "cli/actions.hpp"
#include "cli/device_checks.hpp"
#include "cli/output.hpp"
#include "cli/probes.hpp"
#include "cli/settings.hpp"
#include "daemon/capabilities.hpp"
#include "daemon/json.hpp"
#include "daemon/translate.hpp"
#include "dataplane/features.hpp"
#include "kernel/backend.hpp"
#include "kernel/listeners.hpp"
#include "kernel/settings.hpp"
#include "sys/error.hpp"
#include "sys/log.hpp"
#include "sys/netlink.hpp"

namespace syngate::cli {
namespace {

class Doctor : Findings {
 public:
  explicit Doctor(config::Config config) : config_(std::move(config)) {}

  std::vector<Finding> examine() {
    for (const std::string& text : config_.warnings) {
      warning("config", text, "Change the file, unless this is meant.");
    }
    check_kernel();
    check_secret();
    check_settings();
    for (const std::string& name : config_.interfaces) check_interface(name);
    if (indices_.size() < config_.interfaces.size()) return list;
    check_addresses();
    check_engine_services();
    for (const kernel::Finding& found : kernel::diagnose(config_)) {
      list.push_back({found.fatal ? "problem" : "warning", "backend", found.problem, found.remedy});
    }
    return list;
  }

 private:
  void check_kernel() {
    if (const std::string missing = daemon::missing_capabilities(); !missing.empty()) {
      return problem("privileges",
                     "this process lacks " + missing + ", so some checks were left out",
                     "Run as root.");
    }
    ok("privileges", "this process may attach");
    utsname system{};
    ::uname(&system);
    try {
      const dataplane::Dataplane gate(daemon::gate_settings(config_, 1));
      ok("kernel", fmt::format("Linux {} accepts the gate", system.release));
      if (const std::string obstacle = gate.kernel_backend_obstacle(); obstacle.empty()) {
        name_missing_features();
      } else if (std::ranges::any_of(config_.services, config::is_kernel)) {
        problem("kernel", obstacle, "Use another kernel, or relay to the server instead.");
      }
    } catch (const sys::Error& error) {
      problem("kernel", error.what(), "Until that is mended, syngate cannot run on this host.");
    }
    if (daemon::needs_engine(config_) && !sys::Fd(::socket(AF_XDP, SOCK_RAW | SOCK_CLOEXEC, 0))) {
      warning("kernel",
              "there are no AF_XDP sockets, so the engine is slower: " + sys::errno_text(errno),
              "Use a kernel with CONFIG_XDP_SOCKETS.");
    }
  }

  void name_missing_features() {
    if (!dataplane::has_fastopen_on_mptcp_listeners()) {
      ok("kernel", "it has no Fast Open on MPTCP listeners, which only kernel services would use");
    }
    if (!dataplane::takes_foreign_cookies()) {
      ok("kernel", "its listeners take only Linux's SYN cookie, which is not valid on other nodes");
    }
  }

  void check_secret() {
    const std::string& path = config_.keys.secret_file;
    if (path.empty()) return;
    try {
      ok("keys", "the secret's fingerprint is " + keys::fingerprint(keys::load_secret(path)));
    } catch (const config::Error& error) {
      problem("keys", error.what(), "Put the fleet's secret there, and run this as root.");
    }
    if (struct stat facts{}; ::stat(path.c_str(), &facts) == 0 && (facts.st_mode & S_IROTH) != 0) {
      warning("keys", "every user may read " + path, "chmod 600 " + path);
    }
    if (!clock_is_synchronised()) {
      warning("keys", "the clock is not synchronised, and a fleet's must agree to within 30 s",
              "Run an NTP client.");
    }
  }

  void check_settings() {
    if (kernel::read_number("net.core.bpf_jit_enable") == 0U) {
      warning("settings", "BPF programs are interpreted", "sysctl net.core.bpf_jit_enable=1");
    }
    for (const unsigned cpu : config_.workers.cpus) {
      if (may_use_cpu(cpu)) continue;
      problem("settings", fmt::format("this process may not use CPU {}", cpu),
              "Correct `cpus` in [workers].");
    }
    rlimit files{};
    ::getrlimit(RLIMIT_NOFILE, &files);
    if (daemon::needs_engine(config_) && files.rlim_max < 65'536) {
      warning("settings",
              fmt::format("at most {} files may be open, and each relayed connection takes one",
                          files.rlim_max),
              "Raise the hard limit with `ulimit -Hn` or LimitNOFILE.");
    } else {
      ok("settings", fmt::format("up to {} files may be open", files.rlim_max));
    }
  }

  void check_interface(const std::string& name) {
    try {
      link_ = sys::find_link(name);
    } catch (const sys::Error& error) {
      return problem("interface", error.what(), "Set `interface` to one that `ip link` lists.");
    }
    if (!link_.ethernet) {
      return problem("interface", name + " is not an Ethernet device",
                     "Name the device that has the wire. For IPIP or GRE, also set `tunnels`.");
    }
    indices_.push_back(link_.index);
    if (!link_.carries_frames()) {
      warning("interface", name + (link_.up ? " has no carrier" : " is down"),
              link_.up ? "Check the cable or the peer." : fmt::format("ip link set {} up", name));
    } else {
      ok("interface", fmt::format("{} is up, with {} address(es)", name,
                                  kernel::served_addresses({link_.index}).size()));
    }
    check_devices();
  }

  void check_addresses() {
    const std::vector<Address> addresses = kernel::served_addresses(indices_);
    const std::string name = indices_.size() == 1 ? link_.name : "this host";
    for (const config::Forward& forward : config_.forwards) {
      const auto& source = forward.options.source;
      if (!source || std::ranges::count(addresses, *source) != 0) continue;
      warning("interface",
              fmt::format("{} connects from {}, and {} has no such address", forward.name,
                          source->to_string(), name),
              "Add the address, or correct `source`.");
    }
    for (const config::Service& service : config_.services) {
      for (const config::Listen& listen : service.listen) {
        const bool any = !listen.address || is_unspecified(*listen.address);
        if (any ? !addresses.empty() : std::ranges::count(addresses, *listen.address) != 0)
          continue;
        warning("interface",
                fmt::format("{} listens on {}, and {} has no such address", service.name,
                            listen.to_string(), name),
                "Add the address, or correct `listen`, unless it is routed here on purpose.");
      }
    }
  }

  void check_devices() {
    sys::Netlink netlink(NETLINK_ROUTE);
    std::set<int> ours;
    const bool running = dataplane::running_gate(link_).has_value();
    for (const auto& [index, link] : running ? sys::read_links(netlink) : sys::Links{}) {
      if (const auto program = dataplane::xdp_program(link); program && program->ours)
        ours.insert(index);
    }
    const bool listed = config_.vlans && !config_.vlans->empty();
    check_device(config_, dataplane::read_topology(netlink, link_.index, listed, ours), *this);
    if (running) {
      ok("programs", "a running syngate is attached");
    } else if (const auto program = dataplane::xdp_program(link_); !program) {
      ok("programs", "no other XDP program is attached");
    } else if (config_.attach == config::Attach::tc) {
      ok("programs", fmt::format("the XDP program {} runs before the gate", program->name));
    }
  }

  void check_engine_services() {
    std::string names;
    const std::set<std::uint16_t> listening = listening_ports();
    for (const config::Service& service : config_.services) {
      if (is_kernel(service)) continue;
      names += (names.empty() ? "" : ", ") + service.name;
      for (const config::Listen& listen : service.listen) {
        const auto port = listening.lower_bound(listen.port);
        if (port == listening.end() || *port > listen.last()) continue;
        warning("settings",
                fmt::format("a program listens on port {}, whose clients on {} go to {} instead",
                            *port, config_.interface(), service.name),
                R"(To guard that program, use backend = "kernel".)");
      }
    }
    if (!names.empty()) check_firewall(names);
  }

  void check_firewall(const std::string& services) {
    const std::string bypass =
        fmt::format("packets for {} never meet the host's firewall", services);
    std::string filters;
    try {
      for (const std::string& one : input_filters()) filters += (filters.empty() ? "" : ", ") + one;
    } catch (const sys::Error&) {
      return warning("firewall", bypass + ", whose rules only root may read", "Run as root.");
    }
    if (filters.empty()) return ok("firewall", bypass + ", which has no input rules now");
    warning("firewall", fmt::format("{}, and bypass the rules in {}", bypass, filters),
            R"(Repeat source rules in `allow` and `deny`, or use backend = "kernel".)");
  }

  config::Config config_;
  sys::Link link_;  ///< The one that is being checked.
  std::vector<int> indices_;
};

}  // namespace

int run_doctor(const daemon::Call& call) {
  config::Config config = configuration(call);
  if (call.has("interface")) config.warnings.clear();  // That it has no service is no news.
  const std::vector<Finding> findings = Doctor(std::move(config)).examine();
  const bool healthy = std::ranges::count(findings, "problem", &Finding::level) == 0;
  daemon::Json list = daemon::Json::array();
  std::string text;
  for (const auto& [level, topic, what, remedy] : findings) {
    list.push_back({{"level", level},
                    {"topic", topic},
                    {"text", what},
                    {"remedy", remedy.empty() ? daemon::Json() : daemon::Json(remedy)}});
    text += fmt::format("{:<8} {:<11} {}\n", level, topic, sys::printable(what));
    if (!remedy.empty()) text += fmt::format("{:<20} Remedy: {}\n", "", remedy);
  }
  print(call.has("json") ? daemon::to_line({{"healthy", healthy}, {"findings", list}}) : text);
  return healthy ? 0 : 1;
}

}  // namespace syngate::cli
