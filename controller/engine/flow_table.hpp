// A hash table of objects that know their flow. It owns none of them and allocates only to grow.
#pragma once

#include <array>
#include <boost/intrusive/unordered_set.hpp>
#include <cstdint>
#include <cstring>
#include <vector>

#include "syngate/address.hpp"

namespace syngate::engine {

using FlowHook = boost::intrusive::unordered_set_base_hook<
    boost::intrusive::link_mode<boost::intrusive::normal_link>, boost::intrusive::store_hash<true>>;

/// Keyed, so that peers cannot choose flows that share a bucket.
struct FlowHash {
  std::array<std::uint64_t, 6> key;

  std::size_t operator()(const Flow& flow) const {
    std::array<std::uint64_t, 4> words{};
    std::memcpy(words.data(), flow.local.address.bytes.data(), 16);
    std::memcpy(&words[2], flow.remote.address.bytes.data(), 16);
    const std::uint64_t addresses =
        mix(words[0] ^ key[0], words[1] ^ key[1]) ^ mix(words[2] ^ key[2], words[3] ^ key[3]);
    return mix(addresses ^ key[4],
               (std::uint64_t{flow.local.port} << 16 | flow.remote.port) ^ key[5]);
  }

  static std::uint64_t mix(std::uint64_t a, std::uint64_t b) {
    const auto product = static_cast<__uint128_t>(a) * b;
    return static_cast<std::uint64_t>(product) ^ static_cast<std::uint64_t>(product >> 64);
  }
};

template <typename T>
class FlowTable {
 public:
  explicit FlowTable(const FlowHash& hash) : set_({buckets_.data(), buckets_.size()}, hash) {}

  T* find(const Flow& flow) {
    const auto found = set_.find(flow);
    return found == set_.end() ? nullptr : &*found;
  }
  void insert(T& item) {
    if (set_.size() == buckets_.size()) {
      std::vector<typename Set::bucket_type> more(2 * buckets_.size());
      set_.rehash({more.data(), more.size()});
      buckets_.swap(more);
    }
    set_.insert(item);
  }
  void erase(T& item) { set_.erase(set_.iterator_to(item)); }

 private:
  struct FlowOf {
    using type = Flow;
    const Flow& operator()(const T& item) const { return item.flow(); }
  };
  using Set = boost::intrusive::unordered_set<
      T, boost::intrusive::base_hook<FlowHook>, boost::intrusive::key_of_value<FlowOf>,
      boost::intrusive::hash<FlowHash>, boost::intrusive::power_2_buckets<true>,
      boost::intrusive::compare_hash<true>>;

  std::vector<typename Set::bucket_type> buckets_{64};
  Set set_;
};

}  // namespace syngate::engine
