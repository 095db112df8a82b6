// Builds the tries of abi/routes.h.
#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <span>
#include <vector>

#include "syngate/abi/routes.h"
#include "wire/prefix.hpp"

namespace syngate::dataplane {

/// Fills one half of the nodes. Equal nodes are shared.
class TrieBuilder {
 public:
  struct Entry {
    Prefix prefix;
    std::uint16_t value = 0;
  };

  TrieBuilder(sg_routes& routes, bool upper_half)
      : routes_(routes), first_(upper_half ? capacity : 0) {}

  /// Returns the root for the entries of one family. Any other address has the value 0.
  std::uint16_t add(std::vector<Entry> entries, bool v4);
  /// Some prefixes found no node, and have the value of a shorter one.
  [[nodiscard]] bool overflowed() const { return overflowed_; }

 private:
  using Node = std::array<std::uint16_t, 256>;
  static constexpr std::size_t capacity = SG_TRIE_NODES / 2;

  /// `entries` are sorted, and share their first `depth` bytes.
  std::uint16_t build(std::span<const Entry> entries, unsigned depth, std::uint16_t covering);
  std::uint16_t store(const Node& node);

  sg_routes& routes_;
  std::size_t first_;
  std::map<Node, std::uint16_t> stored_;
  bool overflowed_ = false;
};

}  // namespace syngate::dataplane
