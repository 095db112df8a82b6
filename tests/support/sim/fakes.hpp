// An engine's surroundings, in memory. Their fields are public, for tests to set and inspect.
#pragma once

#include <cstdint>
#include <limits>
#include <map>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "engine/environment.hpp"

namespace syngate::sim {

using Frame = std::vector<std::uint8_t>;

/// Calls that broke a contract of environment.hpp, such as releasing a flow twice.
using Violations = std::vector<std::string>;

inline constexpr std::size_t unlimited = std::numeric_limits<std::size_t>::max();

/// The link-layer address that belongs to an IP address everywhere in the simulation.
wire::Mac mac_of(const Address& address);

/// What the workers of one host share with its gate.
struct Tables {
  struct FlowEntry {
    engine::WorkerId owner = 0;
    bool lingering = false;
  };

  std::map<Flow, FlowEntry> flows;
  std::map<std::uint32_t, engine::WorkerId> tokens;
  std::map<std::pair<engine::ServiceId, engine::WorkerId>, std::uint32_t> half_open;
  std::size_t flow_capacity = unlimited;
  std::size_t token_capacity = unlimited;
};

/// One worker's view of the tables.
class FakeGateTables final : public engine::GateTables {
 public:
  FakeGateTables(Tables& tables, engine::WorkerId worker, Violations& violations)
      : tables_(tables), worker_(worker), violations_(violations) {}

  bool adopt(const Flow& flow) override;
  void linger(const Flow& flow) override;
  void release(const Flow& flow) override;
  std::optional<engine::WorkerId> owner(const Flow& flow) override;
  bool claim_token(std::uint32_t token) override;
  void release_token(std::uint32_t token) override;
  std::optional<engine::WorkerId> token_owner(std::uint32_t token) override;
  void set_half_open(engine::ServiceId service, std::uint32_t count) override;

 private:
  Tables::FlowEntry* own_entry(const Flow& flow, const char* operation);

  Tables& tables_;
  engine::WorkerId worker_;
  Violations& violations_;
};

class FakeNetwork final : public engine::Network {
 public:
  FakeNetwork(std::vector<Address> own, Violations& violations)
      : addresses(std::move(own)), violations_(violations) {}

  /// Call after changing a field below while an engine runs.
  void changed() { ++generation_; }

  std::vector<Address> addresses;
  std::uint16_t link_mtu = 1500;
  /// By remote address. Any other is ready, at mac_of() its address.
  std::map<Address, engine::NextHop> next_hops;
  std::size_t solicitations = 0;
  std::set<Endpoint> leased;
  std::size_t port_capacity = unlimited;
  std::uint16_t next_port = 40'000;

  [[nodiscard]] std::uint32_t generation() const override { return generation_; }
  [[nodiscard]] std::uint16_t mtu(const wire::LinkHeader& /*link*/) const override {
    return link_mtu;
  }
  [[nodiscard]] bool has_address(const Address& local) const override;
  std::optional<Address> source_for(const Address& remote) override;
  engine::NextHop next_hop(const Flow& flow, const wire::LinkHeader* back,
                           engine::Solicit solicit) override;
  std::optional<std::uint16_t> lease_port(const Address& local) override;
  void return_port(const Endpoint& local) override;

 private:
  Violations& violations_;
  std::uint32_t generation_ = 1;
};

/// A failure blocks its path until a test removes it from `blocks`.
class FakeCookieCache final : public engine::CookieCache {
 public:
  std::map<std::pair<Address, Address>, engine::CachedCookie> entries;
  std::set<std::pair<Address, Endpoint>> blocks;
  std::vector<engine::FastOpenFailure> failures;
  std::size_t successes = 0;

  std::optional<engine::CachedCookie> find(const Address& local, const Address& remote) override;
  void store(const Address& local, const Address& remote,
             const engine::CachedCookie& entry) override;
  bool blocked(const Address& local, const Endpoint& remote) override;
  void note_failure(const Address& local, const Endpoint& remote,
                    engine::FastOpenFailure why) override;
  void note_success(const Address& local, const Endpoint& remote) override;
};

/// The rings of one host's interface.
struct Rings {
  std::vector<Frame> sent;
  std::size_t send_capacity = unlimited;  ///< A large frame counts once when it is sent.
  bool tso = false;
  std::vector<std::vector<Frame>> handed_over;  ///< By worker.
  std::size_t hand_over_capacity = 4096;
};

class FakeDevice final : public engine::Device {
 public:
  FakeDevice(Rings& rings, const FakeNetwork& network, Violations& violations)
      : rings_(rings), network_(network), violations_(violations) {}

  MutableBytes frame() override;
  void send(std::size_t length) override;
  [[nodiscard]] bool takes_large_frames() const override { return rings_.tso; }
  /// Cuts it up as a NIC would.
  void send_large(const wire::LargeFrame& frame) override;
  bool hand_over(engine::WorkerId owner, Bytes frame) override;

 private:
  Rings& rings_;
  const FakeNetwork& network_;
  Violations& violations_;
  Frame room_;  ///< Exactly as long as promised, so that a sanitizer sees an overrun.
};

}  // namespace syngate::sim
