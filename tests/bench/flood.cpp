#include "flood.hpp"

#include <fmt/core.h>

#include "report.hpp"

namespace syngate::bench {

std::uint64_t flood(Rig& rig, net::LoadOptions load, std::chrono::milliseconds time, Answer answer,
                    std::uint64_t pace) {
  const OnCore core(Core::client);
  load.count = 20'000'000;
  load.duration = time;
  load.per_second = pace;
  static_cast<void>(rig.take_replies());
  const std::uint64_t sent = net::Load(rig.network(), load).wait();
  std::this_thread::sleep_for(std::chrono::milliseconds(5));
  const replies seen = rig.take_replies();
  const std::uint64_t all = seen.syn_acks + seen.reflected + seen.other;
  if (answer == Answer::none) {
    require(all == 0, "a frame was answered that should not be");
    return sent;
  }
  const std::uint64_t right = answer == Answer::itself  ? seen.reflected
                              : answer == Answer::reset ? seen.other
                                                        : seen.syn_acks;
  require(right == all && right >= sent - sent / 50 && right <= sent,
          fmt::format("{} frames got {} right replies and {} wrong", sent, right, all - right));
  require(answer != Answer::mptcp || seen.mptcp == seen.sampled, "a reply lacked MP_CAPABLE");
  require(answer != Answer::cookie || seen.cookies == seen.sampled, "a reply lacked a cookie");
  return right;
}

}  // namespace syngate::bench
