#include "sim/link.hpp"

#include <algorithm>

namespace syngate::sim {

std::vector<Link::Arrival> Link::carry(Frame frame, Instant now) {
  std::vector<Arrival> arrivals;
  if (middlebox) {
    for (Frame& passed : middlebox(std::move(frame))) impair(std::move(passed), now, arrivals);
  } else {
    impair(std::move(frame), now, arrivals);
  }
  return arrivals;
}

void Link::impair(Frame frame, Instant now, std::vector<Arrival>& arrivals) {
  constexpr std::size_t ethernet_header = 14;
  const Impairments& is = impairments;
  if (is.cut || frame.size() - ethernet_header > is.mtu || random_.chance(is.loss)) return;
  if (is.bits_per_second > 0) {
    if (busy_until_ > now + is.queue) {
      return;
    }
    now = std::max(now, busy_until_) + Duration{frame.size() * 8'000'000 / is.bits_per_second};
    busy_until_ = now;
  }
  const Instant at = now + is.delay;
  if (random_.chance(is.duplication)) {
    arrivals.push_back({at + random_.up_to(is.reorder_delay), frame});
  }
  if (random_.chance(is.corruption)) {
    frame[random_.between(ethernet_header, frame.size() - 1)] ^=
        static_cast<std::uint8_t>(1U << random_.between(0, 7));
  }
  const Duration late =
      random_.chance(is.reordering) ? random_.up_to(is.reorder_delay) : Duration{};
  arrivals.push_back({at + late, std::move(frame)});
}

}  // namespace syngate::sim
