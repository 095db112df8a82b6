#include "kernel/firewall.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <memory>

#include "dataplane/dataplane.hpp"
#include "kernel/listeners.hpp"
#include "kernel/maps.hpp"
#include "syngate/abi/firewall.h"

namespace syngate::kernel {
namespace {

using firewall::Assessment;
using firewall::Hazard;

/// A change in mid-read can make a read fail.
constexpr int read_attempts = 3;
/// However large the rules are, reading them takes at most a quarter of the control thread's time.
constexpr int period_factor = 4;

constexpr std::string_view or_ignore =
    R"(or set firewall = "ignore" to let stateless handshakes bypass it.)";

Address any_address(bool ipv6) { return ipv6 ? Address{} : Address::v4("\0\0\0\0"); }

void explain(const Assessment& found, FirewallFinding& finding) {
  const config::Listen& where = finding.where;
  const std::string ports = (where.last_port != 0 ? "ports " : "port ") + where.ports_text();
  const std::string exempt = fmt::format("Accept {} ahead of that rule, whatever the flags", ports);
  const auto say = [&](std::string_view what, std::string remedy) {
    finding.flags |= SG_FIREWALL_OBSTACLE;
    finding.cause = fmt::format("{} {}", found.rule, what);
    finding.remedy = std::move(remedy);
  };
  switch (found.hazard) {
    case Hazard::none: return;
    case Hazard::queues:
      return say("lets a program judge SYNs", fmt::format("{}, {}", exempt, or_ignore));
    case Hazard::rewrites:
      return say("rewrites the TCP options of a handshake",
                 fmt::format("{}, {}", exempt, or_ignore));
    case Hazard::judges_syns:
      return say("tells a SYN from the segments after it",
                 fmt::format("Have that rule test `ct state new` instead of the TCP flags, {}",
                             or_ignore));
    case Hazard::demands_syn:
      return say("tests the TCP flags of new connections, and a stateless one starts with an ACK",
                 exempt + ".");
    case Hazard::diverts:
      return say(fmt::format("sends {} elsewhere, where the hand-off cannot follow", ports),
                 "Run syngate in the server's own network namespace, or relay to the server.");
  }
}

class Examination {
 public:
  Examination(const FirewallScope& scope, const firewall::Version& version)
      : scope_(scope), examiner_(version, scope.stack.paths) {}

  FirewallReport run() {
    for (const FirewallScope::Service& service : scope_.services) {
      for (const config::Listen& listen : service.listen) {
        for (std::uint32_t port = listen.port; port <= listen.last();) {
          const auto first = static_cast<std::uint16_t>(port);
          const std::uint16_t last = std::min(examiner_.last_port_like(first), listen.last());
          examine(service, listen.with_ports(first, last));
          port = last + 1U;
        }
      }
    }
    return {std::move(findings_), examiner_.has_nat()};
  }

 private:
  void examine(const FirewallScope::Service& service, const config::Listen& listen) {
    for (const bool ipv6 : {false, true}) {
      std::vector<FirewallFinding> found;
      for (const Address& address : addresses_of(listen, scope_.addresses)) {
        if (address.is_v4() == ipv6) continue;
        found.push_back(examine(service, {address, listen.port, listen.last_port}, address));
      }
      if (scope_.more_addresses && listen.is_wildcard() &&
          (!listen.address || listen.address->is_v4() != ipv6)) {
        const Address any = any_address(ipv6);
        found.push_back(examine(service, {any, listen.port, listen.last_port}, any));
      }
      const auto like_first = [&](const FirewallFinding& one) {
        return one.flags == found[0].flags && one.cause == found[0].cause;
      };
      if (!found.empty() && listen.is_wildcard() && std::ranges::all_of(found, like_first)) {
        found.resize(1);
        found[0].where.address = any_address(ipv6);
      }
      for (FirewallFinding& finding : found) {
        if (finding.flags != 0) findings_.push_back(std::move(finding));
      }
    }
  }

  FirewallFinding examine(const FirewallScope::Service& service, const config::Listen& where,
                          const Address& address) {
    // No BPF program that sees its packets can find a socket that is bound to a VRF.
    if (const std::string vrf = scope_.stack.vrf_of(address); !vrf.empty()) {
      return {service.name, where, SG_FIREWALL_OBSTACLE,
              fmt::format("the hand-off cannot find connections in the VRF {}", vrf),
              "Take the device out of the VRF."};
    }
    const Assessment& found = examiner_.assess({address, where.port});
    FirewallFinding finding{service.name, where};
    if (found.lets_fin_pass) finding.flags = SG_FIREWALL_NO_FIN;
    if (service.mode == config::Firewall::respect || found.hazard > Hazard::judges_syns) {
      explain(found, finding);
    }
    return finding;
  }

  const FirewallScope& scope_;
  firewall::Examiner examiner_;
  std::vector<FirewallFinding> findings_;
};

std::vector<FirewallFinding> all_obstructed(const FirewallScope& scope, const std::string& cause) {
  std::vector<FirewallFinding> findings;
  for (const FirewallScope::Service& service : scope.services) {
    if (service.mode == config::Firewall::ignore) continue;
    for (config::Listen where : service.listen) {
      const std::vector<Address> addresses =
          where.address ? std::vector{*where.address}
                        : std::vector{any_address(false), any_address(true)};
      for (const Address& address : addresses) {
        where.address = address;
        findings.push_back({service.name, where, SG_FIREWALL_OBSTACLE, cause,
                            R"(Set firewall = "ignore" if no rule acts on SYNs alone.)"});
      }
    }
  }
  return findings;
}

/// None if the rules are still those of `known`, which this updates.
std::optional<FirewallReport> examine_anew(const FirewallScope& scope,
                                           std::optional<firewall::Version>& known) {
  std::string failure;
  for (int attempt = 0; attempt < read_attempts; ++attempt) {
    try {
      firewall::Version version = firewall::Version::current();
      if (version == known) return std::nullopt;
      known = std::move(version);
      return Examination(scope, *known).run();
    } catch (const sys::Error& error) {
      failure = error.what();
      if (error.code() == 0 && known) break;  // These rules would be too many again.
      known.reset();
    }
  }
  if (failure.ends_with('.')) failure.pop_back();
  return FirewallReport{all_obstructed(scope, "syngate " + failure), true};
}

}  // namespace

bool FirewallFinding::covers(const Address& address) const {
  return std::ranges::count(addresses_of(where, {address}), address) != 0;
}

FirewallReport examine_firewall(const FirewallScope& scope) {
  std::optional<firewall::Version> none;
  return examine_anew(scope, none).value_or(FirewallReport{});
}

void FirewallWatch::update(const FirewallScope& scope) {
  const auto start = std::chrono::steady_clock::now();
  if (scope != scope_) {
    version_.reset();
  } else if (start < resting_until_) {
    return;
  }
  if (auto report = examine_anew(scope, version_)) {
    scope_.reset();
    report_ = std::move(*report);
    tell_gate();
    scope_ = scope;
  }
  resting_until_ = start + period_factor * (std::chrono::steady_clock::now() - start);
}

void FirewallWatch::tell_gate() {
  constexpr std::string_view action = "tell the gate about the firewall";
  const auto ports = std::make_unique<sg_firewall_ports>();
  std::map<Endpoint, std::uint8_t> endpoints;
  for (const FirewallFinding& finding : report_.findings) {
    const Address address = finding.where.address.value_or(Address{});
    for (std::uint32_t port = finding.where.port; port <= finding.where.last(); ++port) {
      std::uint8_t& flags = ports->flags[address.is_v4() ? 0 : 1][port];
      if (is_unspecified(address) || endpoints.size() == SG_FIREWALL_ENDPOINTS) {
        flags |= finding.flags;
      } else {
        flags |= SG_FIREWALL_BY_ADDRESS;
        endpoints[{address, static_cast<std::uint16_t>(port)}] = finding.flags;
      }
    }
  }
  const int table = gate_.map("sg_fw_endpoints");
  for (const auto& [endpoint, flags] : endpoints) {
    put_entry(table, to_abi(endpoint), flags, action);
    endpoints_[endpoint] = flags;
  }
  put_entry(gate_.map("sg_fw_ports"), std::uint32_t{0}, *ports, action);
  for (const auto& [endpoint, flags] : endpoints_) {
    const sg_kernel_endpoint key = to_abi(endpoint);
    if (!endpoints.contains(endpoint)) bpf_map_delete_elem(table, &key);
  }
  endpoints_ = std::move(endpoints);
}

}  // namespace syngate::kernel
