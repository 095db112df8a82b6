// `syngate doctor`: each finding that is not "ok" comes with its remedy.
#include <fmt/core.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/utsname.h>

#include <algorithm>
#include <nlohmann/json.hpp>
#include <thread>

#include "cli/actions.hpp"
#include "cli/output.hpp"
#include "cli/probes.hpp"
#include "cli/settings.hpp"
#include "config/values.hpp"
#include "daemon/json.hpp"
#include "daemon/process.hpp"
#include "daemon/translate.hpp"
#include "kernel/backend.hpp"
#include "sys/error.hpp"

namespace syngate::cli {
namespace {

/// What fits one page together with XDP's headroom and the kernel's bookkeeping.
constexpr unsigned largest_single_page_mtu = 3498;

struct Finding {
  std::string_view level;
  std::string_view topic;
  std::string text;
  std::string remedy;
};

class Doctor {
 public:
  explicit Doctor(config::Config config) : config_(std::move(config)) {}

  std::vector<Finding> examine() {
    for (const std::string& text : config_.warnings) {
      warning("config", text, "Change the file, unless this is meant.");
    }
    check_kernel();
    check_secret();
    check_settings();
    try {
      link_ = sys::find_link(config_.interface);
    } catch (const sys::Error& error) {
      problem("interface", error.what(), "Set `interface` to one that `ip link` lists.");
      return findings_;
    }
    check_interface();
    check_driver();
    check_frames();
    check_programs();
    check_engine_services();
    for (const kernel::Finding& found : kernel::diagnose(config_)) {
      findings_.push_back(
          {found.fatal ? "problem" : "warning", "backend", found.problem, found.remedy});
    }
    return findings_;
  }

 private:
  void ok(std::string_view topic, std::string text) {
    findings_.push_back({"ok", topic, std::move(text)});
  }
  void warning(std::string_view topic, std::string text, std::string remedy) {
    findings_.push_back({"warning", topic, std::move(text), std::move(remedy)});
  }
  void problem(std::string_view topic, std::string text, std::string remedy) {
    findings_.push_back({"problem", topic, std::move(text), std::move(remedy)});
  }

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
      if (const std::string obstacle = gate.kernel_backend_obstacle();
          !obstacle.empty() && std::ranges::any_of(config_.services, daemon::is_kernel)) {
        problem("kernel", obstacle, "Upgrade the kernel, or relay to the server instead.");
      }
    } catch (const sys::Error& error) {
      problem("kernel", error.what(),
              "Use a kernel with BPF and BTF, as docs/limits.md describes.");
    }
    if (daemon::needs_engine(config_) && !sys::Fd(::socket(AF_XDP, SOCK_RAW | SOCK_CLOEXEC, 0))) {
      problem("kernel", "there are no AF_XDP sockets: " + sys::errno_text(errno),
              R"(Use a kernel with CONFIG_XDP_SOCKETS, or backend = "kernel".)");
    }
  }

  void check_secret() {
    const std::string& path = config_.keys.secret_file;
    if (path.empty()) return;
    try {
      ok("keys", "the secret's fingerprint is " + keys::fingerprint(keys::load_secret(path)));
    } catch (const config::Error& error) {
      problem("keys", error.what(), "Put the fleet's secret there.");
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
    if (kernel_setting("net/core/bpf_jit_enable") == "0") {
      warning("settings", "BPF programs are interpreted", "sysctl net.core.bpf_jit_enable=1");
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

  void check_interface() {
    const std::string& name = link_.name;
    const std::vector<Address> addresses = sys::link_addresses(link_.index);
    if (!link_.ethernet) {
      problem("interface", name + " is not an Ethernet device",
              "Name the device that has the wire.");
    } else if (!link_.up || !link_.carrier) {
      warning("interface", name + (link_.up ? " has no carrier" : " is down"),
              link_.up ? "Check the cable or the peer." : fmt::format("ip link set {} up", name));
    } else {
      ok("interface", fmt::format("{} is up, with {} address(es)", name, addresses.size()));
    }
    for (const config::Service& service : config_.services) {
      for (const config::Listen& listen : service.listen) {
        const bool any = !listen.address || config::is_unspecified(*listen.address);
        if (any ? !addresses.empty() : std::ranges::count(addresses, *listen.address) != 0)
          continue;
        warning("interface",
                fmt::format("{} listens on {}, and {} has no such address", service.name,
                            listen.to_string(), name),
                "Add the address, or correct `listen`, unless it is routed here on purpose.");
      }
    }
  }

  void check_driver() {
    const std::string driver = link_.driver.empty() ? "the driver" : link_.driver;
    const std::optional<XdpSupport> support = xdp_support(link_);
    if (config_.attach == config::Attach::tc) {
      ok("driver", "the gate runs at TC, which needs nothing of the driver");
    } else if (!support) {
      warning("driver", "this kernel does not say whether " + driver + " has native XDP",
              "`syngate status` shows the mode once it runs.");
    } else if (!support->native) {
      (this->*(config_.attach == config::Attach::native ? &Doctor::problem : &Doctor::warning))(
          "driver", driver + " has no native XDP, and generic mode is slower",
          R"(Attach to the physical device, or use attach = "auto" and accept generic mode.)");
    } else if (config_.attach == config::Attach::generic) {
      warning("driver", driver + " has native XDP, which is faster", R"(Set attach = "auto".)");
    } else {
      ok("driver", fmt::format("{} has native XDP, {} zero-copy", driver,
                               support->zero_copy ? "with" : "without"));
    }
    const unsigned cpus = std::thread::hardware_concurrency();
    if (link_.queues > cpus) {
      warning(
          "queues",
          fmt::format("{} receive queues share {} CPUs, and each has a worker", link_.queues, cpus),
          fmt::format("ethtool -L {} combined {}", link_.name, cpus));
    } else {
      ok("queues", fmt::format("{} receive queue(s) on {} CPU(s)", link_.queues, cpus));
    }
  }

  void check_frames() {
    const bool at_xdp = config_.attach != config::Attach::tc;
    if (at_xdp && link_.mtu > largest_single_page_mtu) {
      warning("mtu", fmt::format("an MTU of {} needs a driver with multi-buffer XDP", link_.mtu),
              fmt::format("If native mode is refused: ip link set {} mtu {}", link_.name,
                          largest_single_page_mtu));
    } else {
      ok("mtu", fmt::format("the MTU is {}", link_.mtu));
    }
    const std::size_t before = findings_.size();
    const Offloads on = offloads(link_);
    const auto turn_off = [&](std::string text, std::string_view feature) {
      warning("offloads", std::move(text),
              fmt::format("ethtool -K {} {} off", link_.name, feature));
    };
    if (at_xdp && on.lro) turn_off("LRO is on, and most drivers then refuse XDP", "lro");
    if (config_.attach == config::Attach::generic && on.gro) {
      turn_off("in generic mode GRO merges segments into frames above the MTU", "gro");
    }
    if (at_xdp && on.strips_vlan_tags && !config_.vlans.empty()) {
      turn_off("the device strips VLAN tags before XDP can see them", "rxvlan");
    }
    if (findings_.size() == before) ok("offloads", "none stands in the way");
  }

  void check_programs() {
    const auto program = dataplane::xdp_program(link_);
    if (dataplane::running_gate(link_)) {
      ok("programs", "a running syngate is attached");
    } else if (!program) {
      ok("programs", "no other XDP program is attached");
    } else if (config_.attach == config::Attach::tc) {
      ok("programs", fmt::format("the XDP program {} runs before the gate", program->name));
    } else {
      problem("programs",
              fmt::format("the XDP program {} (id {}) is attached", program->name, program->id),
              R"(Stop its owner, or use attach = "tc" with backend = "kernel".)");
    }
  }

  void check_engine_services() {
    std::string names;
    const std::set<std::uint16_t> listening = listening_ports();
    for (const config::Service& service : config_.services) {
      if (daemon::is_kernel(service)) continue;
      names += (names.empty() ? "" : ", ") + service.name;
      for (const config::Listen& listen : service.listen) {
        if (!listening.contains(listen.port)) continue;
        warning("settings",
                fmt::format("a program listens on port {}, whose clients on {} go to {} instead",
                            listen.port, link_.name, service.name),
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
      filters = "any that it has";
    }
    if (filters.empty()) return ok("firewall", bypass + ", which has no input rules now");
    warning("firewall", fmt::format("{}, and bypass the rules in {}", bypass, filters),
            R"(Repeat source rules in `allow` and `deny`, or use backend = "kernel".)");
  }

  config::Config config_;
  sys::Link link_;
  std::vector<Finding> findings_;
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
    text += fmt::format("{:<8} {:<11} {}\n", level, topic, what);
    if (!remedy.empty()) text += fmt::format("{:<20} Remedy: {}\n", "", remedy);
  }
  print(call.has("json") ? daemon::to_line({{"healthy", healthy}, {"findings", list}}) : text);
  return healthy ? 0 : 1;
}

}  // namespace syngate::cli
