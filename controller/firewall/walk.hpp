// Takes two packets of one connection through the rules side by side, along every way that some
// client could take, and finds where they are treated differently.
//
// A match on something unknown, such as the source, is followed both ways, but the same way for
// both packets. So `ip saddr X drop` shows no difference, and `ip saddr X tcp flags syn drop` does.
#pragma once

#include "firewall/packet.hpp"

namespace syngate::firewall {

/// The devices between the wire and IP.
struct Path {
  Device device;                   ///< On which IP receives and sends.
  std::vector<std::string> names;  ///< Of that one and all below it.
  bool bridged = false;

  friend bool operator==(const Path&, const Path&) = default;
};

/// Names a rule: "rule 3 of the nftables chain filter input". Empty for none.
using RuleName = std::string;

struct Differences {
  /// The rules at which the packets part, if only one of them then passes.
  RuleName only_first_passes;
  RuleName only_second_passes;
  /// Rules that record something about only one of them.
  RuleName records_first;
  RuleName records_second;
  /// Rules that the first can reach.
  RuleName rewrites;
  RuleName queues;
  RuleName diverts;
  bool untracks = false;
};

/// Takes its work from `budget`, counted in comparisons, and throws sys::Error if that runs out.
Differences walk(const Ruleset& ruleset, const Path& path, const Packet& first,
                 const Packet& second, std::size_t& budget);

}  // namespace syngate::firewall
