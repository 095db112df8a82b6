// What the readers of nftables' chains, rules and sets share.
#pragma once

#include <arpa/inet.h>

#include <linux/netfilter.h>
#include <linux/netfilter/nf_tables.h>
#include <linux/netfilter/nfnetlink.h>

#include <map>
#include <optional>

#include "firewall/ruleset.hpp"
#include "sys/netlink.hpp"

namespace syngate::firewall {

using Attributes = sys::NetlinkAttributes;

/// nftables sends numbers in network order. One that is absent is 0.
inline std::uint32_t number(const Attributes& attributes, unsigned type) {
  return ntohl(attributes.get<std::uint32_t>(type).value_or(0));
}

/// The bytes of a nested NFTA_DATA_VALUE.
inline Octets value_in(const Attributes& attributes, unsigned type) {
  const auto bytes = attributes.nested(type).bytes(NFTA_DATA_VALUE);
  return {bytes.begin(), bytes.end()};
}

inline sys::NetlinkRequest nft_request(unsigned message, std::uint8_t family = NFPROTO_UNSPEC) {
  return {static_cast<std::uint16_t>(NFNL_SUBSYS_NFTABLES << 8 | message), 0,
          nfgenmsg{.nfgen_family = family}};
}

struct NftVerdict {
  std::int32_t code = NFT_CONTINUE;
  std::string chain;

  /// From the attributes that hold NFTA_DATA_VERDICT.
  static NftVerdict in(const Attributes& data);
  friend auto operator<=>(const NftVerdict&, const NftVerdict&) = default;
};

/// One named or anonymous set or map.
class NftSet {
 public:
  NftSet(std::uint8_t family, const Attributes& description);

  [[nodiscard]] std::size_t key_size() const { return source_.key_size; }
  [[nodiscard]] std::size_t data_size() const { return data_size_; }
  /// Its keys, which are read when they are first needed.
  [[nodiscard]] std::shared_ptr<Set> keys() const { return keys_; }
  /// A verdict map as matches of `key`, each with its verdict.
  [[nodiscard]] std::vector<std::pair<Match, NftVerdict>> branches(const MatchKey& key) const;

 private:
  struct Element {
    Interval keys;
    NftVerdict verdict;
    bool catch_all = false;
    bool ends_interval = false;
  };
  struct Source {
    std::uint8_t family;
    std::string table;
    std::string name;
    std::uint32_t flags;
    std::size_t key_size;

    [[nodiscard]] std::vector<Element> read() const;
    [[nodiscard]] bool changes_by_itself() const;
  };

  Source source_;
  std::size_t data_size_;
  std::shared_ptr<Set> keys_ = std::make_shared<Set>();
};

struct NftTable {
  std::map<std::string, std::size_t, std::less<>> chains;  ///< Their places in the Ruleset.
  std::map<std::string, NftSet, std::less<>> sets;
};

/// Appends to `chain` what one rule's list of expressions amounts to.
void add_nft_rule(const Attributes& expressions, const NftTable& table, std::size_t position,
                  Chain& chain);

}  // namespace syngate::firewall
