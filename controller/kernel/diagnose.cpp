// What `doctor` reports about kernel services.
#include <fmt/core.h>

#include <algorithm>
#include <limits>

#include "dataplane/features.hpp"
#include "kernel/backend.hpp"
#include "kernel/cgroups.hpp"
#include "kernel/firewall.hpp"
#include "kernel/listeners.hpp"
#include "kernel/survey.hpp"
#include "kernel/user_timeout.hpp"
#include "sys/error.hpp"
#include "sys/link.hpp"

namespace syngate::kernel {
namespace {

/// Half of the SYN queue must hold what several receive queues pass before the gate sees it fill.
constexpr std::uint32_t least_backlog = 128;
/// Of one service's listeners, which in a range may be thousands.
constexpr std::size_t most_described = 64;

class Diagnosis {
 public:
  std::vector<Finding> run(const config::Config& config) {
    const std::vector<config::Service>& services = config.services;
    std::vector<int> indices;
    indices.reserve(config.interfaces.size());
    for (const std::string& name : config.interfaces) indices.push_back(sys::find_link(name).index);
    addresses_ = served_addresses(indices);
    FirewallScope scope{addresses_, DeviceStack::above(indices, !config.tunnels.empty())};
    if (!config.tunnels.empty() && !scope.stack.has_tunnel_device) {
      warn("`tunnels` is set, and Linux has no tunnel device by which to take such packets",
           "Add one, as with: modprobe ipip; ip link set tunl0 up");
    }
    for (const config::Service& service : services) {
      if (is_kernel(service)) scope.add(service);
    }
    survey_.take(scope, std::numeric_limits<std::size_t>::max());
    for (const config::Service& service : services) {
      if (is_kernel(service)) check_service(service);
    }
    check_firewall(scope);
    return std::move(findings_);
  }

 private:
  void check_service(const config::Service& service) {
    const std::optional<std::uint64_t> cgroup = check_uto(service);
    bool listens = false;
    std::size_t described = 0;
    for (const Endpoint& endpoint : endpoints_of(service, addresses_)) {
      const auto found = survey_.found().find(endpoint);
      if (found == survey_.found().end()) continue;
      const sg_listener& listener = found->second.listener;
      const std::string& bound_to = found->second.bound_to;
      if (listener.kind == SG_LISTENER_NONE && bound_to.empty()) continue;
      listens = true;
      if (++described > most_described) break;
      const std::string who =
          fmt::format("{}: the listener on {}", service.name, endpoint.to_string());
      if (!bound_to.empty()) {
        warn(fmt::format("{} is bound to {}, so Linux answers its SYNs", who, bound_to),
             std::string(unbind_remedy));
        continue;
      }
      check_listener(who, service.options, listener);
      if (cgroup && !probe_.is_in_cgroup(found->second.index, endpoint, *cgroup)) {
        warn(fmt::format("{} is outside the cgroup {}, so it gets no UTO", who, service.cgroup),
             "Set `cgroup` to that of the process which opens the socket, or to one above it.");
      }
    }
    if (!listens) {
      warn(service.name + ": nothing listens on its addresses, so clients are refused",
           "Start the server, and have it listen on an address of the host.");
    }
  }

  void check_listener(const std::string& who, const ListenOptions& options,
                      const sg_listener& listener) {
    if (listener.obstacle == SG_OBSTACLE_SIGNATURES) {
      warn(who + " uses TCP-MD5 or TCP-AO, so the kernel answers all of its SYNs",
           "Limit its sources with `allow`.");
    }
    if (options.fastopen && (listener.flags & SG_LISTENER_F_OWN_KEY) != 0) {
      warn(who + " has a Fast Open key of its own, so Fast Open stops while stateless",
           "Have the server leave TCP_FASTOPEN_KEY unset.");
    } else if (options.fastopen && listener.kind == SG_LISTENER_MPTCP &&
               !dataplane::has_fastopen_on_mptcp_listeners()) {
      warn(who + " is an MPTCP socket, and this kernel has no Fast Open on MPTCP listeners",
           "For both on one port, use Linux 6.2 or later, or relay to the server.");
    } else if (options.fastopen && (listener.flags & SG_LISTENER_F_FASTOPEN) == 0) {
      warn(who + " has Fast Open off",
           "Add `fastopen=N` to nginx's `listen`, or `tfo` to HAProxy's `bind`.");
    }
    if (options.mptcp.enabled && listener.kind != SG_LISTENER_MPTCP) {
      warn(who + " is not an MPTCP socket",
           "Turn MPTCP on in the server, or start it with `mptcpize run`.");
    } else if (!options.mptcp.enabled && listener.kind == SG_LISTENER_MPTCP) {
      warn(who + " is an MPTCP socket, whose clients fall back to TCP while stateless",
           "Set `mptcp = true`.");
    }
    if (listener.backlog < least_backlog) {
      warn(fmt::format("{} has a backlog of {}, which a burst of SYNs can fill", who,
                       listener.backlog),
           fmt::format("Raise it to {} or more, or set syn_cookies = \"always\".", least_backlog));
    }
  }

  /// The id of the service's cgroup, if UTO is on and can work.
  std::optional<std::uint64_t> check_uto(const config::Service& service) {
    if (!service.options.uto) return {};
    try {
      if (!std::exchange(uto_tried_, true)) load_uto_program();
      return cgroups_.open(service.cgroup).id;
    } catch (const sys::Error& error) {
      findings_.push_back({true, service.name + " cannot have UTO", error.what()});
      return {};
    }
  }

  void check_firewall(const FirewallScope& scope) {
    std::set<std::pair<std::string, std::string>> told;
    for (const FirewallFinding& found : examine_firewall(scope).findings) {
      if (found.cause.empty() || !told.emplace(found.service, found.cause).second) continue;
      warn(fmt::format("{}: Linux answers the SYNs for {}, because {}", found.service,
                       found.where.to_string(), found.cause),
           found.remedy);
    }
  }

  void warn(std::string problem, std::string remedy) {
    findings_.push_back({false, std::move(problem), std::move(remedy)});
  }

  std::vector<Address> addresses_;
  ListenerProbe probe_;
  Cgroups cgroups_;
  Survey survey_{probe_};
  bool uto_tried_ = false;
  std::vector<Finding> findings_;
};

}  // namespace

std::vector<Finding> diagnose(const config::Config& config) {
  if (std::ranges::none_of(config.services, config::is_kernel)) return {};
  try {
    return Diagnosis().run(config);
  } catch (const sys::Error& error) {
    return {{true, "the listeners of kernel services cannot be examined", error.what()}};
  }
}

}  // namespace syngate::kernel
