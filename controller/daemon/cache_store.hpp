// Keeps the client's cookie cache in the state folder, so that it outlives a restart.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "runtime/cookie_cache.hpp"

namespace syngate::daemon {

std::string serialize(const runtime::CacheContents& contents);
/// Throws config::Error with the cause.
runtime::CacheContents parse_cache(std::string_view bytes);

std::string_view to_string(engine::FastOpenFailure why);

inline std::string cache_path(const std::string& state_dir) { return state_dir + "/cookies"; }

class CacheStore {
 public:
  /// Fills `cache` from the file. A damaged one is set aside with a warning.
  CacheStore(runtime::MapCookieCache& cache, const std::string& state_dir);
  /// Saves a last time.
  ~CacheStore();

  /// Call it once a second. A cache that keeps changing is written at every fifth call.
  void tick();
  /// Writes the file if the cache has changed. A failure is logged, once until a save succeeds.
  void save();
  /// The file is another process's from now on.
  void abandon() { path_.clear(); }

 private:
  runtime::MapCookieCache& cache_;
  std::string path_;
  std::uint64_t saved_revision_ = 0;
  unsigned rest_ = 0;  ///< Ticks until the next write is allowed.
  bool failing_ = false;
};

}  // namespace syngate::daemon
