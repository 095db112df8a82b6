// The matches and targets of iptables, which its legacy tables and nftables both hold.
#pragma once

#include <algorithm>
#include <cstring>
#include <optional>
#include <string_view>

#include "firewall/ruleset.hpp"

namespace syngate::firewall {

struct Extension {
  std::string_view name;
  unsigned revision = 0;
  std::span<const std::uint8_t> data;
};

/// Adds what the match demands to `rule`. A match that also records adds a rule to `chain`.
void add_match(const Extension& match, Rule& rule, Chain& chain);

/// None for a target that changes nothing about the connection, such as LOG.
std::optional<Action> action_of(const Extension& target);

/// A structure of the kernel's from the start of `bytes`. What is missing of it is zero.
template <class Struct>
Struct read_struct(std::span<const std::uint8_t> bytes) {
  Struct value{};
  std::copy_n(bytes.begin(), std::min(bytes.size(), sizeof value),
              reinterpret_cast<std::uint8_t*>(&value));
  return value;
}

}  // namespace syngate::firewall
