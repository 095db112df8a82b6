#include "engine/responder.hpp"

#include "wire/build.hpp"

namespace syngate::engine {

bool Responder::take_token() {
  using namespace std::chrono_literals;
  const auto earned = std::min<Duration>(context_.now - filled_at_, 1s) * per_second_ / 1s;
  if (earned > 0) {
    tokens_ = std::min(tokens_ + earned, per_second_);
    filled_at_ = context_.now;
  }
  if (tokens_ == 0) return false;
  --tokens_;
  return true;
}

void Responder::reset(const wire::Segment& segment, wire::Marks marks,
                      const wire::OptionWriter& options) {
  if (segment.has(wire::rst)) return context_.count(tcp::Counter::drop_no_flow);
  if (!take_token()) return context_.count(tcp::Counter::resets_limited);
  context_.count(tcp::Counter::resets_sent);
  auto header = segment.has(wire::ack)
                    ? wire::Header{segment.ack, {}, wire::rst}
                    : wire::Header{{}, segment.seq + segment.length(), wire::rst | wire::ack};
  header.marks = marks;
  send(segment, header, options);
}

void Responder::send(const wire::Segment& to, const wire::Header& header,
                     const wire::OptionWriter& options) {
  constexpr std::size_t largest_frame = 22 + 60 + wire::max_option_bytes;
  wire::LinkHeader link = to.link.reversed();
  const NextHop hop = environment_.network.next_hop(to.flow, &link, Solicit::no);
  if (hop.state == NextHop::State::rejected) return;
  if (hop.state == NextHop::State::ready) link = hop.link;
  Device& device = environment_.device;
  device.select(link.device);
  const auto room = device.frame();
  if (room.size() < largest_frame) return;
  device.send(wire::FrameBuilder(room, link, to.flow, header, options.padded(), 0).finish());
  context_.count(tcp::Counter::segments_sent);
}

}  // namespace syngate::engine
