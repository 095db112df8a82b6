#include "engine/leg_set.hpp"

namespace syngate::engine {

StreamError LegSet::soft_error() const {
  const auto troubled = [](const auto& leg) {
    return leg->tcb().soft_error() != StreamError::none;
  };
  return !empty() && std::ranges::all_of(legs_, troubled) ? first().soft_error()
                                                          : StreamError::none;
}

bool LegSet::received_nothing() const {
  return std::ranges::all_of(legs_, [](const auto& leg) {
    const auto& receiver = leg->tcb().receiver();
    return receiver.rcv_nxt() == tcp::first_position && receiver.out_of_order().empty();
  });
}

// The data of a fast subflow waits in the buffers for as long as the slowest one takes.
void LegSet::size_buffers(tcp::Streams& streams, bool connected) {
  Duration slowest{};
  std::int64_t snd_wnd = 0;
  for (const auto& leg : legs_) {
    slowest = std::max(slowest, leg->tcb().sender().rtt().srtt());
    snd_wnd = std::max(snd_wnd, leg->tcb().sender().snd_wnd());
  }
  std::int64_t in_flight = 0;
  for (const auto& leg : legs_) {
    const auto& sender = leg->tcb().sender();
    const auto rounds = size() > 1 && sender.rtt().known() ? slowest / sender.rtt().srtt() : 1;
    in_flight += sender.cwnd() * std::min<std::int64_t>(rounds, 4);
  }
  last_rtt_ = slowest;
  if (connected) streams.out.fit(in_flight, snd_wnd);
  // A server that was stateless and has sent nothing has no RTT sample. Most paths are shorter.
  streams.in.tune(slowest > Duration{} ? slowest : std::chrono::milliseconds(100));
}

}  // namespace syngate::engine
