#include "dataplane/shared_table.hpp"

namespace syngate::dataplane {
namespace {

static_assert(sizeof(sg_bucket) == 64);
static_assert(SG_BUCKET_ENTRIES * SG_MAX_PROBES < 256, "A census count must not overflow");

__u64 entry_word(__u64 hash, std::uint16_t value) {
  return hash >> SG_ENTRY_VALUE_BITS << SG_ENTRY_VALUE_BITS | value;
}

}  // namespace

SharedTable::Entry SharedTable::add(__u64 hash, std::uint16_t value) {
  for (std::uint32_t probe = 0; probe < SG_MAX_PROBES; ++probe) {
    sg_bucket& place = bucket(hash, probe);
    for (__u64& word : place.entries) {
      __u64 free = 0;
      if (observe(word) == 0 &&
          std::atomic_ref(word).compare_exchange_strong(free, entry_word(hash, value))) {
        if (!census_.empty()) ++std::atomic_ref(census_[hash & (census_.size() - 1)]);
        return {&word, probe, value};
      }
    }
    ++std::atomic_ref(place.passed);
  }
  unmark_path(hash, SG_MAX_PROBES);
  return {};
}

void SharedTable::change(__u64 hash, const Entry& entry, std::uint16_t value) {
  publish(*entry.word, entry_word(hash, value));
}

void SharedTable::remove(__u64 hash, const Entry& entry) {
  publish(*entry.word, 0);
  if (!census_.empty()) --std::atomic_ref(census_[hash & (census_.size() - 1)]);
  unmark_path(hash, entry.probe);
}

void SharedTable::unmark_path(__u64 hash, std::uint32_t probes) {
  for (std::uint32_t probe = 0; probe < probes; ++probe) {
    --std::atomic_ref(bucket(hash, probe).passed);
  }
}

std::size_t SharedTable::size() const {
  std::size_t count = 0;
  for (sg_bucket& place : buckets_) {
    for (__u64& word : place.entries) count += observe(word) != 0;
  }
  return count;
}

}  // namespace syngate::dataplane
