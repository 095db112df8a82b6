#include "dataplane/trie_builder.hpp"

#include <gtest/gtest.h>

#include <memory>
#include <random>

namespace syngate::dataplane {
namespace {

using Entries = std::vector<TrieBuilder::Entry>;

std::uint16_t search_trie(const sg_routes& routes, std::uint16_t entry, const Address& address) {
  for (const std::uint8_t byte : octets_of(address)) {
    if (entry >= SG_TRIE_NODE) entry = routes.nodes[entry % SG_TRIE_NODES][byte];
  }
  return entry;
}

std::uint16_t search_list(const Entries& entries, const Address& address) {
  TrieBuilder::Entry best{{{}, 0}};
  for (const TrieBuilder::Entry& entry : entries) {
    const unsigned length = entry.prefix.length;
    if (common_prefix(entry.prefix.address, address) >= length && length >= best.prefix.length)
      best = entry;
  }
  return best.value;
}

/// With few different bytes, so that prefixes nest.
Address clustered_address(std::mt19937& random, bool v4) {
  Address address = whole_family(v4).address;
  for (std::size_t i = v4 ? 12 : 0; i < 16; ++i) {
    address.bytes[i] = random() % 8 == 0 ? static_cast<std::uint8_t>(random()) : 0x20;
  }
  return address;
}

TEST(TrieBuilder, AgreesWithASearchOfTheList) {
  const auto routes = std::make_unique<sg_routes>();
  for (unsigned seed = 0; seed < 40; ++seed) {
    std::mt19937 random(seed);
    const bool v4 = seed % 2 == 0;
    Entries entries;
    for (std::uint16_t value = 1; value <= 60; ++value) {
      const auto length = static_cast<unsigned>(128 - random() % (v4 ? 33 : 129));
      entries.push_back({{masked(clustered_address(random, v4), length), length}, value});
    }
    TrieBuilder builder(*routes, seed % 4 < 2);
    const std::uint16_t root = builder.add(entries, v4);
    ASSERT_FALSE(builder.overflowed());
    for (std::size_t probe = 0; probe < 300; ++probe) {
      const Address address =
          probe < entries.size() ? entries[probe].prefix.address : clustered_address(random, v4);
      if (address.is_v4() != v4) continue;
      ASSERT_EQ(search_trie(*routes, root, address), search_list(entries, address))
          << seed << ' ' << address.to_string();
    }
  }
}

TEST(TrieBuilder, WhatDoesNotFitTakesTheValueOfAShorterPrefixAndSparesTheOtherHalf) {
  const auto routes = std::make_unique<sg_routes>();
  Entries entries{{whole_family(true), 1}};
  for (std::uint16_t value = 2; value < 3000; ++value) {
    const std::array<std::uint8_t, 4> octets{10, static_cast<std::uint8_t>(value >> 8),
                                             static_cast<std::uint8_t>(value), 1};
    entries.push_back({{Address::v4(octets.data())}, value});
  }
  TrieBuilder builder(*routes, false);
  const std::uint16_t root = builder.add(entries, true);
  EXPECT_TRUE(builder.overflowed());
  EXPECT_EQ(search_trie(*routes, root, entries[1].prefix.address), 2);
  EXPECT_EQ(search_trie(*routes, root, entries.back().prefix.address), 1);
  EXPECT_EQ(std::ranges::count(routes->nodes[SG_TRIE_NODES / 2], 0), 256);
}

}  // namespace
}  // namespace syngate::dataplane
