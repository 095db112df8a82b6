#include "dataplane/source_lists.hpp"

#include <bpf/bpf.h>

#include <array>

#include "dataplane/convert.hpp"
#include "sys/error.hpp"

namespace syngate::dataplane {
namespace {

constexpr unsigned mapped_bits = 96;

// All of IPv4 and all of IPv6.
const std::array<Prefix, 2> families{{{Address::v4("\0\0\0"), mapped_bits}, {Address{}, 0}}};

sg_prefix prefix_key(std::uint32_t list, const Prefix& prefix) {
  const Address address = masked(prefix.address, prefix.length);
  if (address.is_v4()) return {32 + prefix.length - mapped_bits, 2 * list, {v4_word_of(address)}};
  const auto words = words_of(address);
  return {32 + prefix.length, 2 * list + 1, {words[0], words[1]}};
}

}  // namespace

// The gate takes the longest match. For `deny` to win, what lies within a denied prefix is left
// out, and the families' defaults come last.
void SourceLists::write(const List& list) const {
  const auto add = [&](const sg_prefix& key, std::uint8_t allowed) {
    sys::check(bpf_map_update_elem(map_, &key, &allowed, BPF_ANY),
               "store a prefix of `allow` or `deny`");
  };
  // Not BPF_NOEXIST, which this kind of map ignores on older kernels.
  const auto add_unless_covered = [&](const Prefix& prefix, std::uint8_t allowed) {
    const sg_prefix key = prefix_key(list.number, prefix);
    std::uint8_t covering = 0;
    if (bpf_map_lookup_elem(map_, &key, &covering) != 0) add(key, allowed);
  };
  for (const Prefix& prefix : list.deny) add(prefix_key(list.number, prefix), 0);
  for (const Prefix& prefix : list.allow) add_unless_covered(prefix, 1);
  for (const Prefix& family : families) add_unless_covered(family, list.allow.empty());
}

void SourceLists::erase(const List& list) const {
  // Prefixes that write() left out are not found.
  const auto remove = [&](const Prefix& prefix) {
    const sg_prefix key = prefix_key(list.number, prefix);
    bpf_map_delete_elem(map_, &key);
  };
  for (const Prefix& prefix : list.deny) remove(prefix);
  for (const Prefix& prefix : list.allow) remove(prefix);
  for (const Prefix& family : families) remove(family);
}

void SourceLists::update(const Services& services) {
  std::map<ServiceId, List> next;
  const std::uint32_t last_old = last_number_;
  try {
    for (const auto& [id, service] : services) {
      if (service.allow.empty() && service.deny.empty()) continue;
      const auto old = lists_.find(id);
      const bool same = old != lists_.end() && old->second.allow == service.allow &&
                        old->second.deny == service.deny;
      const List& list =
          next[id] = {same ? old->second.number : ++last_number_, service.allow, service.deny};
      if (!same) write(list);
    }
  } catch (...) {
    for (const auto& [id, list] : next) {
      if (list.number > last_old) erase(list);
    }
    throw;
  }
  for (const List& list : replaced_) erase(list);
  replaced_.clear();
  lists_.swap(next);
  for (auto& [id, list] : next) {
    if (list.number != number_of(id)) replaced_.push_back(std::move(list));
  }
}

std::uint32_t SourceLists::number_of(ServiceId id) const {
  const auto found = lists_.find(id);
  return found == lists_.end() ? 0 : found->second.number;
}

}  // namespace syngate::dataplane
