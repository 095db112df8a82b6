#include "runtime/cookie_cache.hpp"

#include <bpf/bpf.h>

#include <algorithm>
#include <map>
#include <type_traits>

#include "sys/error.hpp"

namespace syngate::runtime {
namespace {

/// Both maps' key. A cookie serves every port of a server, so there the port is 0.
struct PathKey {
  Address local;
  Endpoint remote;
  friend auto operator<=>(const PathKey&, const PathKey&) = default;
};
static_assert(std::has_unique_object_representations_v<PathKey>, "padding would be hashed");

struct FailureValue {
  std::chrono::sys_seconds blocked_until;
  std::uint32_t failures = 0;
  engine::FastOpenFailure why{};
};

template <typename Value>
sys::Fd make_cache_map(const char* name) {
  const int fd = bpf_map_create(BPF_MAP_TYPE_LRU_HASH, name, sizeof(PathKey), sizeof(Value),
                                MapCookieCache::capacity, nullptr);
  return sys::Fd(sys::check(fd, "make the cookie cache's map", "It needs CAP_BPF: run as root."));
}

template <typename Value>
std::optional<Value> look_up(const sys::Fd& map, const PathKey& key) {
  Value value;
  if (bpf_map_lookup_elem(map.get(), &key, &value) < 0) return std::nullopt;
  return value;
}

/// An LRU map always has room. Were the kernel to refuse, the next connection would only ask anew.
template <typename Value>
void put(const sys::Fd& map, const PathKey& key, const Value& value) {
  bpf_map_update_elem(map.get(), &key, &value, BPF_ANY);
}

template <typename Value>
std::map<PathKey, Value> entries_of(const sys::Fd& map) {
  std::map<PathKey, Value> entries;
  PathKey key;
  // The walk starts over when its last key has gone, so it is given a bound.
  for (std::uint32_t step = 0; step < 4 * MapCookieCache::capacity; ++step) {
    if (bpf_map_get_next_key(map.get(), step == 0 ? nullptr : &key, &key) < 0) break;
    if (const auto value = look_up<Value>(map, key)) entries[key] = *value;
  }
  return entries;
}

template <typename Value>
void empty_out(const sys::Fd& map) {
  for (const auto& entry : entries_of<Value>(map)) bpf_map_delete_elem(map.get(), &entry.first);
}

std::chrono::seconds block_after(std::uint32_t failures) {
  const auto doublings = std::clamp(failures, 1U, 20U) - 1;
  return std::min(MapCookieCache::first_block * (1 << doublings), MapCookieCache::longest_block);
}

/// RFC 7413 4.1.1. An entry with no cookie still holds the MSS, the RTT and the option's kind.
bool is_allowed(const engine::CachedCookie& entry) {
  return entry.length == 0 || (entry.length >= 4 && entry.length <= 16 && entry.length % 2 == 0);
}

}  // namespace

MapCookieCache::MapCookieCache()
    : MapCookieCache([] {
        return std::chrono::floor<std::chrono::seconds>(std::chrono::system_clock::now());
      }) {}

MapCookieCache::MapCookieCache(Clock clock)
    : clock_(std::move(clock)),
      cookies_(make_cache_map<engine::CachedCookie>("sg_cookie_cache")),
      failures_(make_cache_map<FailureValue>("sg_failed_paths")) {}

std::optional<engine::CachedCookie> MapCookieCache::find(const Address& local,
                                                         const Address& remote) {
  return look_up<engine::CachedCookie>(cookies_, {local, {remote, 0}});
}

void MapCookieCache::store(const Address& local, const Address& remote,
                           const engine::CachedCookie& entry) {
  if (!is_allowed(entry)) return;
  put(cookies_, {local, {remote, 0}}, entry);
  ++revision_;
}

bool MapCookieCache::blocked(const Address& local, const Endpoint& remote) {
  const auto failure = look_up<FailureValue>(failures_, {local, remote});
  if (!failure) return false;
  // More time left than the block ever had means that the clock was set back.
  const auto left = failure->blocked_until - clock_();
  return left.count() > 0 && left <= block_after(failure->failures);
}

void MapCookieCache::note_failure(const Address& local, const Endpoint& remote,
                                  engine::FastOpenFailure why) {
  // Connections that were under way together have met one failure, not several in a row.
  if (blocked(local, remote)) return;
  const PathKey key{local, remote};
  const auto failures = look_up<FailureValue>(failures_, key).value_or(FailureValue{}).failures + 1;
  put(failures_, key, FailureValue{clock_() + block_after(failures), failures, why});
  ++revision_;
}

void MapCookieCache::note_success(const Address& local, const Endpoint& remote) {
  const PathKey key{local, remote};
  if (bpf_map_delete_elem(failures_.get(), &key) == 0) ++revision_;
}

CacheContents MapCookieCache::contents() const {
  CacheContents contents;
  for (const auto& [key, cookie] : entries_of<engine::CachedCookie>(cookies_)) {
    contents.cookies.push_back({key.local, key.remote.address, cookie});
  }
  for (const auto& [key, value] : entries_of<FailureValue>(failures_)) {
    contents.failures.push_back(
        {key.local, key.remote, value.why, value.failures, value.blocked_until});
  }
  return contents;
}

void MapCookieCache::restore(const CacheContents& contents) {
  for (const CookieRecord& record : contents.cookies) {
    store(record.local, record.remote, record.cookie);
  }
  for (const FailureRecord& record : contents.failures) {
    const auto until = std::max(record.blocked_until, std::chrono::sys_seconds{});
    put(failures_, {record.local, record.remote}, FailureValue{until, record.failures, record.why});
  }
  ++revision_;
}

void MapCookieCache::flush() {
  empty_out<engine::CachedCookie>(cookies_);
  empty_out<FailureValue>(failures_);
  ++revision_;
}

}  // namespace syngate::runtime
