// The host's firewall in one form, whether nftables or iptables holds it. The form keeps only what
// can tell one segment of a connection from another, or one local endpoint from another.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <string>
#include <vector>

namespace syngate::firewall {

/// What a rule can read about a packet. Numbers have the byte order that nftables gives them.
enum class Field : std::uint8_t {
  per_flow,     ///< Unknown, but equal for a connection's segments, such as a mark or a limit.
  per_segment,  ///< Unknown, and it may differ between them, such as the length.
  ip_header,
  tcp_header,
  family,
  ether_type,
  protocol,
  input_name,
  output_name,
  input_index,
  output_index,
  source_type,  ///< RTN_LOCAL and its like.
  destination_type,
  ct_state,
};

inline constexpr std::uint8_t tcp_flags_offset = 13;

/// One byte of a lookup key: `(field[offset] & mask) ^ flip`.
struct KeyByte {
  Field field = Field::per_flow;
  std::uint8_t offset = 0;
  std::uint8_t mask = 0xff;
  std::uint8_t flip = 0;
  bool starts_part = false;  ///< Each part of a concatenation is compared by itself.
};
using MatchKey = std::vector<KeyByte>;
using Octets = std::vector<std::uint8_t>;

/// Both ends belong to it, and are as long as the key.
struct Interval {
  Octets low;
  Octets high;
};

struct Set {
  std::vector<Interval> intervals;
  bool unknown = false;  ///< It changes by itself, or is too large to read.
  /// Reads the elements on first use, which spares a block list that only sources are tested on.
  std::function<void(Set&)> fill;

  /// Calls `fill` if that is due, which may throw sys::Error.
  const std::vector<Interval>& elements();
};

struct Match {
  MatchKey key;
  std::shared_ptr<Set> set;
  bool inverted = false;
};

enum class Action : std::uint8_t {
  accept,
  refuse,
  jump,
  go_to,
  leave,    ///< `return`
  record,   ///< Leaves state that other rules can read, such as a mark or a set's element.
  untrack,  ///< `notrack`
  rewrite,  ///< Changes TCP options.
  queue,    ///< A program in user space decides.
  divert,   ///< NAT, TPROXY or SYNPROXY: the packet does not reach the socket that it names.
};

/// One of the host's rules becomes several if it has several actions.
struct Rule {
  std::vector<Match> matches;
  Action action = Action::accept;
  std::size_t target = 0;    ///< The chain of a jump or a goto.
  std::size_t position = 0;  ///< In the host's chain, from 1.
};

struct Chain {
  std::string name;  ///< As messages give it: "the nftables chain filter input".
  std::vector<Rule> rules;
};

/// In the order that a request and its reply meet them.
enum class Stage : std::uint8_t { ingress, prerouting, input, output, postrouting, egress };
enum class Family : std::uint8_t { ipv4, ipv6, both, bridge };

/// Where a base chain is attached.
struct Hook {
  std::size_t chain = 0;
  Stage stage = Stage::input;
  Family family = Family::both;
  int priority = 0;
  bool nat = false;                  ///< It sees only a connection's first packet.
  bool refuses = false;              ///< Its policy.
  std::vector<std::string> devices;  ///< For ingress and egress. Empty: any.
};

struct Ruleset {
  std::vector<Chain> chains;
  std::vector<Hook> hooks;
};

/// `size` bytes of a field, as one part.
MatchKey load(Field field, std::size_t offset, std::size_t size);
Match in_range(MatchKey key, Octets low, Octets high, bool inverted = false);
/// `(field & mask) == value`, from `offset` on.
Match masked_equals(Field field, std::size_t offset, std::span<const std::uint8_t> mask,
                    std::span<const std::uint8_t> value, bool inverted = false);
Match tcp_flags_are(std::uint8_t mask, std::uint8_t value, bool inverted = false);
/// A match that may or may not hold. `field` is `per_flow` or `per_segment`.
Match undecided(Field field);

template <class Value>
std::span<const std::uint8_t> bytes_of(const Value& value) {
  return {reinterpret_cast<const std::uint8_t*>(&value), sizeof value};
}

}  // namespace syngate::firewall
