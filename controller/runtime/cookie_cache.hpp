// The Fast Open client's cookies and failed paths (RFC 7413 4.1.3), in two bounded BPF maps.
#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <functional>
#include <vector>

#include "engine/environment.hpp"
#include "sys/fd.hpp"

namespace syngate::runtime {

struct CookieRecord {
  Address local;
  Address remote;
  engine::CachedCookie cookie;
};

/// A path and port on which Fast Open failed.
struct FailureRecord {
  Address local;
  Endpoint remote;
  engine::FastOpenFailure why = engine::FastOpenFailure::silence;
  std::uint32_t failures = 0;  ///< In a row.
  std::chrono::sys_seconds blocked_until;
};

struct CacheContents {
  std::vector<CookieRecord> cookies;
  std::vector<FailureRecord> failures;
};

/// Safe from any thread. When a map is full, the entry stored longest ago goes.
class MapCookieCache final : public engine::CookieCache {
 public:
  using Clock = std::function<std::chrono::sys_seconds()>;

  static constexpr std::uint32_t capacity = 16'384;  ///< Of each map.
  /// The first failure blocks for this long, and each further one for twice the last.
  static constexpr std::chrono::seconds first_block{300};
  static constexpr std::chrono::seconds longest_block{24 * 3600};

  /// Uses the wall clock, since records outlive the process.
  MapCookieCache();
  explicit MapCookieCache(Clock clock);

  std::optional<engine::CachedCookie> find(const Address& local, const Address& remote) override;
  void store(const Address& local, const Address& remote,
             const engine::CachedCookie& entry) override;
  bool blocked(const Address& local, const Endpoint& remote) override;
  void note_failure(const Address& local, const Endpoint& remote,
                    engine::FastOpenFailure why) override;
  void note_success(const Address& local, const Endpoint& remote) override;

  /// Sorted by address.
  [[nodiscard]] CacheContents contents() const;
  /// Adds stored records. A cookie that the RFC does not allow is left out.
  void restore(const CacheContents& contents);
  void flush();
  /// Grows with every change, so a caller can tell when to store the contents again.
  [[nodiscard]] std::uint64_t revision() const { return revision_; }

 private:
  Clock clock_;
  sys::Fd cookies_;
  sys::Fd failures_;
  std::atomic<std::uint64_t> revision_{0};
};

}  // namespace syngate::runtime
