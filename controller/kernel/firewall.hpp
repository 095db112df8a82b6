// Finds the kernel services' endpoints that the host's firewall, or a VRF, keeps from being
// stateless, and tells the gate of them.
#pragma once

#include <chrono>
#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "config/config.hpp"
#include "firewall/examiner.hpp"
#include "kernel/device_stack.hpp"

namespace syngate::dataplane {
class Dataplane;
}

namespace syngate::kernel {

/// About some ports of a service, on one address or on all of a family.
struct FirewallFinding {
  std::string service;
  config::Listen where;
  std::uint8_t flags = 0;  ///< Of sg_firewall_flag.
  std::string cause;       ///< Empty unless it is an obstacle.
  std::string remedy;

  [[nodiscard]] bool covers(const Address& address) const;
};

struct FirewallReport {
  std::vector<FirewallFinding> findings;
  bool has_nat = false;
};

/// What the findings depend on, besides the rules.
struct FirewallScope {
  struct Service {
    std::string name;
    std::vector<config::Listen> listen;
    config::Firewall mode;

    friend bool operator==(const Service&, const Service&) = default;
  };

  void add(const config::Service& service) {
    services.push_back({service.name, service.listen, service.firewall});
  }

  std::vector<Address> addresses;
  DeviceStack stack;
  std::vector<Service> services;
  bool more_addresses = false;  ///< The host accepts some that are not in the list.

  friend bool operator==(const FirewallScope&, const FirewallScope&) = default;
};

/// Rules that cannot be read are an obstacle too.
FirewallReport examine_firewall(const FirewallScope& scope);

/// Keeps the gate's tables in step with the rules.
class FirewallWatch {
 public:
  explicit FirewallWatch(const dataplane::Dataplane& gate) : gate_(gate) {}

  /// Reads the rules if they or the scope have changed. Throws sys::Error if the gate cannot be
  /// told.
  void update(const FirewallScope& scope);
  /// Has the next update() look at the rules, however long the last one took.
  void wake() { resting_until_ = {}; }
  [[nodiscard]] const FirewallReport& report() const { return report_; }

 private:
  void tell_gate();

  const dataplane::Dataplane& gate_;
  std::optional<FirewallScope> scope_;
  std::optional<firewall::Version> version_;
  std::chrono::steady_clock::time_point resting_until_;
  FirewallReport report_;
  std::map<Endpoint, std::uint8_t> endpoints_;  ///< As the gate has them.
};

}  // namespace syngate::kernel
