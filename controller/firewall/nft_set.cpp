#include <algorithm>

#include "firewall/nft_table.hpp"

namespace syngate::firewall {
namespace {

/// A larger set counts as unknown, since each match searches it from end to end.
constexpr std::size_t most_elements = 16'384;

void decrement(Octets& number) {
  for (std::size_t i = number.size(); i-- > 0;) {
    if (number[i]-- != 0) return;
  }
}

}  // namespace

NftVerdict NftVerdict::in(const Attributes& data) {
  const Attributes verdict = data.nested(NFTA_DATA_VERDICT);
  if (verdict.bytes(NFTA_VERDICT_CODE).empty()) return {};
  return {static_cast<std::int32_t>(number(verdict, NFTA_VERDICT_CODE)),
          std::string(verdict.text(NFTA_VERDICT_CHAIN))};
}

NftSet::NftSet(std::uint8_t family, const Attributes& description)
    : source_{family, std::string(description.text(NFTA_SET_TABLE)),
              std::string(description.text(NFTA_SET_NAME)), number(description, NFTA_SET_FLAGS),
              number(description, NFTA_SET_KEY_LEN)},
      data_size_(number(description, NFTA_SET_DATA_LEN)) {
  keys_->unknown = source_.changes_by_itself();
  if (keys_->unknown) return;
  keys_->fill = [source = source_](Set& set) {
    std::vector<Element> elements = source.read();
    set.unknown = elements.size() > most_elements;
    if (set.unknown) return;
    for (Element& element : elements) set.intervals.push_back(std::move(element.keys));
  };
}

bool NftSet::Source::changes_by_itself() const {
  return (flags & (NFT_SET_TIMEOUT | NFT_SET_EVAL)) != 0;
}

std::vector<NftSet::Element> NftSet::Source::read() const {
  std::vector<Element> elements;
  // Without concatenation, an interval is a start and then an element just beyond its end.
  const bool paired = (flags & (NFT_SET_INTERVAL | NFT_SET_CONCAT)) == NFT_SET_INTERVAL;
  const auto add = [&](unsigned, std::span<const std::uint8_t> payload) {
    const Attributes element(payload);
    const std::uint32_t kind = number(element, NFTA_SET_ELEM_FLAGS);
    const bool catch_all = (kind & NFT_SET_ELEM_CATCHALL) != 0;
    Interval keys{value_in(element, NFTA_SET_ELEM_KEY), value_in(element, NFTA_SET_ELEM_KEY_END)};
    keys.low.resize(key_size);
    if (keys.high.empty()) keys.high = paired || catch_all ? Octets(key_size, 0xff) : keys.low;
    elements.push_back({std::move(keys), NftVerdict::in(element.nested(NFTA_SET_ELEM_DATA)),
                        catch_all, (kind & NFT_SET_ELEM_INTERVAL_END) != 0});
  };
  sys::NetlinkRequest request = nft_request(NFT_MSG_GETSETELEM, family);
  mnl_attr_put_strz(request.header(), NFTA_SET_ELEM_LIST_TABLE, table.c_str());
  mnl_attr_put_strz(request.header(), NFTA_SET_ELEM_LIST_SET, name.c_str());
  sys::Netlink(NETLINK_NETFILTER)
      .dump(request, "list the nftables set " + name, [&](const nlmsghdr& reply) {
        Attributes(reply, sizeof(nfgenmsg)).nested(NFTA_SET_ELEM_LIST_ELEMENTS).each(add);
      });
  if (!paired) return elements;

  std::ranges::sort(elements, [](const Element& a, const Element& b) {
    return std::tie(a.catch_all, a.keys.low, b.ends_interval) <
           std::tie(b.catch_all, b.keys.low, a.ends_interval);
  });
  for (std::size_t i = 0; i + 1 < elements.size() && !elements[i + 1].catch_all; ++i) {
    elements[i].keys.high = elements[i + 1].keys.low;
    decrement(elements[i].keys.high);
  }
  std::erase_if(elements, [](const Element& element) { return element.ends_interval; });
  return elements;
}

std::vector<std::pair<Match, NftVerdict>> NftSet::branches(const MatchKey& key) const {
  const std::vector<Element> elements = source_.read();
  const Set empty{.unknown = source_.changes_by_itself() || elements.size() > most_elements};
  std::map<NftVerdict, Set> by_verdict;
  Set listed = empty;
  std::optional<NftVerdict> otherwise;
  for (const Element& element : elements) {
    if (element.catch_all) {
      otherwise = element.verdict;
      continue;
    }
    by_verdict.try_emplace(element.verdict, empty).first->second.intervals.push_back(element.keys);
    listed.intervals.push_back(element.keys);
  }
  std::vector<std::pair<Match, NftVerdict>> result;
  result.reserve(by_verdict.size() + 1);
  for (auto& [verdict, set] : by_verdict) {
    result.emplace_back(Match{key, std::make_shared<Set>(std::move(set))}, verdict);
  }
  if (otherwise) result.emplace_back(Match{key, std::make_shared<Set>(listed), true}, *otherwise);
  return result;
}

}  // namespace syngate::firewall
