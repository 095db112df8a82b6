// Whether the firewall treats a stateless handshake as it treats an ordinary one.
//
// Of a stateless handshake the firewall sees neither the SYN nor the SYN-ACK. The connection starts
// with the client's ACK, which conntrack takes as `new`.
#pragma once

#include <map>
#include <set>
#include <tuple>

#include "firewall/legacy.hpp"
#include "firewall/walk.hpp"

namespace syngate::firewall {

/// Tells whether the rules have changed, at little cost. Failures throw sys::Error.
struct Version {
  static Version current();

  std::optional<std::uint32_t> nftables;
  std::vector<LegacyTable> legacy;

  friend bool operator==(const Version&, const Version&) = default;
};

/// In rising order of weight. The first three are rules that a stateless handshake would bypass,
/// and the last two would break it.
enum class Hazard : std::uint8_t { none, queues, rewrites, judges_syns, demands_syn, diverts };

struct Assessment {
  Hazard hazard = Hazard::none;
  RuleName rule;
  /// Conntrack takes a first segment with FIN as `invalid`, and that passes where a SYN might not.
  bool lets_fin_pass = false;

  friend bool operator==(const Assessment&, const Assessment&) = default;
};

/// Holds the rules of the caller's network namespace. Failures throw sys::Error.
class Examiner {
 public:
  /// `paths` are the ways by which a client's packets can come and go.
  Examiner(const Version& version, std::vector<Path> paths);

  /// Whether some NAT chain is attached, even an empty one.
  [[nodiscard]] bool has_nat() const;
  /// The unspecified address stands for any of its family.
  const Assessment& assess(const Endpoint& local);
  /// The last port that the rules treat like `port`.
  [[nodiscard]] std::uint16_t last_port_like(std::uint16_t port) const;

 private:
  const Assessment& assess(const Packet& packet);
  void compare_handshakes(const Path& path, const Packet& packet, bool tracked, Assessment& result);

  Ruleset ruleset_;
  std::vector<Path> paths_;
  std::size_t budget_;
  std::set<std::uint32_t> boundaries_;  ///< Ports that may be treated unlike the one before.
  std::map<std::tuple<bool, std::optional<Address>, std::uint16_t>, Assessment> known_;
};

}  // namespace syngate::firewall
