#include "dataplane/trie_builder.hpp"

#include <algorithm>
#include <tuple>

namespace syngate::dataplane {

std::uint16_t TrieBuilder::add(std::vector<Entry> entries, bool v4) {
  std::erase_if(entries, [&](const Entry& entry) { return entry.prefix.address.is_v4() != v4; });
  // So a prefix comes before those that it covers.
  std::ranges::sort(entries, {}, [](const Entry& entry) {
    return std::tie(entry.prefix.address, entry.prefix.length, entry.value);
  });
  return build(entries, whole_family(v4).length / 8, 0);
}

std::uint16_t TrieBuilder::build(std::span<const Entry> entries, unsigned depth,
                                 std::uint16_t covering) {
  for (; !entries.empty() && entries[0].prefix.length <= 8 * depth; entries = entries.subspan(1)) {
    covering = entries[0].value;
  }
  if (entries.empty()) return covering;
  // The nodes on the way down to here need a place too.
  if (stored_.size() + sizeof(Address) >= capacity) {
    overflowed_ = true;
    return covering;
  }
  Node node;
  node.fill(covering);
  while (!entries.empty()) {
    const auto& [prefix, value] = entries[0];
    const std::uint8_t byte = prefix.address.bytes[depth];
    std::size_t taken = 1;
    if (prefix.length <= 8 * (depth + 1)) {
      std::fill_n(&node[byte], 1U << (8 * (depth + 1) - prefix.length), value);
    } else {
      while (taken < entries.size() && entries[taken].prefix.address.bytes[depth] == byte) ++taken;
      node[byte] = build(entries.first(taken), depth + 1, node[byte]);
    }
    entries = entries.subspan(taken);
  }
  return store(node);
}

std::uint16_t TrieBuilder::store(const Node& node) {
  if (node[0] < SG_TRIE_NODE && std::ranges::count(node, node[0]) == std::ssize(node)) {
    return node[0];
  }
  const std::size_t place = first_ + stored_.size();
  const auto [entry, fresh] = stored_.emplace(node, SG_TRIE_NODE | place);
  if (fresh) std::ranges::copy(node, routes_.nodes[place]);
  return entry->second;
}

}  // namespace syngate::dataplane
