// Sums the gate's samples by service and network, over the last 30 to 60 seconds.
#pragma once

#include <array>
#include <chrono>
#include <cstdint>
#include <map>
#include <optional>
#include <utility>
#include <vector>

#include "dataplane/source_samples.hpp"
#include "wire/prefix.hpp"

namespace syngate::daemon {

/// All but `samples` are estimates.
struct SynTally {
  std::uint64_t samples = 0;
  std::uint64_t syns = 0;
  std::uint64_t refused = 0;  ///< Of those.
  std::uint64_t finished = 0;

  void add(const SynTally& more);
  /// Of the SYNs that were answered. None if there was none.
  [[nodiscard]] std::optional<double> finished_share() const;
  /// Many were answered, and their senders behave as if the answers had not reached them.
  [[nodiscard]] bool looks_forged() const;
};

struct NetworkTally {
  Prefix network;
  SynTally tally;
  std::optional<Address> only_source;  ///< If every sample came from one.
};

class SourceTable {
 public:
  using Time = std::chrono::steady_clock::time_point;

  static constexpr std::chrono::seconds generation_length{30};
  /// In each of two generations. Beyond it, the half with the fewest samples is forgotten.
  static constexpr std::size_t most_networks = 8192;

  explicit SourceTable(Time now) { generations_.fill({now}); }

  void add(const dataplane::SourceSample& sample);
  void tick(Time now);

  /// When the oldest sample may have been taken.
  [[nodiscard]] Time since() const { return generations_[1].start; }
  [[nodiscard]] SynTally total(engine::ServiceId service) const;
  /// Those with the most SYNs first.
  [[nodiscard]] std::vector<NetworkTally> networks(engine::ServiceId service,
                                                   std::size_t most) const;

 private:
  using Key = std::pair<engine::ServiceId, Address>;

  struct Generation {
    Time start;
    std::map<engine::ServiceId, SynTally> totals;
    std::map<Key, NetworkTally> networks;
  };

  void make_room();

  std::array<Generation, 2> generations_;  ///< The newer one first.
};

}  // namespace syngate::daemon
