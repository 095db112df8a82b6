// One direction of a path: a rate limit with a queue, then delay, and seeded misfortune.
#pragma once

#include <cstdint>
#include <functional>
#include <vector>

#include "sim/fakes.hpp"
#include "sim/random.hpp"
#include "wire/time.hpp"

namespace syngate::sim {

struct Impairments {
  Duration delay = std::chrono::milliseconds{10};
  double loss = 0;
  double duplication = 0;
  double corruption = 0;  ///< One bit behind the Ethernet header flips.
  double reordering = 0;  ///< The frame takes up to `reorder_delay` longer.
  Duration reorder_delay = std::chrono::milliseconds{10};
  std::uint64_t bits_per_second = 0;               ///< 0: no limit.
  Duration queue = std::chrono::milliseconds{50};  ///< A frame that would wait longer is dropped.
  std::size_t mtu = unlimited;                     ///< Larger packets vanish without a word.
  bool cut = false;
};

/// Gives what goes on in place of a frame: nothing, the frame, a changed one, or several.
using Middlebox = std::function<std::vector<Frame>(Frame)>;

class Link {
 public:
  struct Arrival {
    Instant at;
    Frame frame;
  };

  explicit Link(std::uint64_t seed) : random_(seed) {}

  std::vector<Arrival> carry(Frame frame, Instant now);

  Impairments impairments;
  Middlebox middlebox;

 private:
  void impair(Frame frame, Instant now, std::vector<Arrival>& arrivals);

  Random random_;
  Instant busy_until_{};
};

}  // namespace syngate::sim
