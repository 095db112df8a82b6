#include "engine/leg.hpp"

namespace syngate::engine {

Leg::Leg(Connection& owner, const Environment& environment, tcp::Context& context,
         tcp::Carrier& carrier, const tcp::TcbConfig& config, const wire::Segment* first,
         std::uint16_t mss)
    : owner_(owner),
      environment_(environment),
      tcb_(context, *this, carrier, config),
      role_(first != nullptr ? FlowRole::passive : FlowRole::active) {
  const unsigned headers = wire::header_overhead(flow().local.address);
  if (mss != 0) {
    most_mtu_ = static_cast<std::uint16_t>(std::clamp<unsigned>(mss + headers, min_mtu, 0xffff));
  }
  if (first != nullptr) {
    link_ = first->link.reversed();
    // The peer's segments must fit the way that they come.
    const int inward = environment.network.mtu(link_) - first->tunnel;
    advmss_ =
        static_cast<std::uint16_t>(std::max<int>(inward, min_mtu) - static_cast<int>(headers));
  }
  look_up(solicitation());
}

// The peer of a passive handshake may be forged.
Solicit Leg::solicitation() const {
  return role_ == FlowRole::passive && !tcb_.ever_synchronized() ? Solicit::within_limit
                                                                 : Solicit::yes;
}

// The host's routes decide. Where they have no answer, as for a VLAN without a device or a
// neighbour that stays silent, replies go back the way that the peer's frames come.
void Leg::look_up(Solicit solicit) {
  using enum NextHop::State;
  auto& network = environment_.network;
  generation_ = network.generation();
  const bool passive = role_ == FlowRole::passive;
  const auto hop = network.next_hop(flow(), passive ? &link_ : nullptr, solicit);
  hop_ = hop.state;
  if (hop_ == ready) link_ = hop.link;
  if (hop_ != resolving && (passive || hop_ == ready)) has_link_ = hop_ != rejected;
  mtu_ = std::min({network.mtu(link_), hop.mtu, most_mtu_});
  advmss_ = std::min(advmss_, hop.mss);
}

void Leg::follow_network() {
  if (generation_ == environment_.network.generation()) return;
  look_up(has_link_ ? Solicit::no : solicitation());
}

void Leg::receive(const wire::Segment& segment) {
  const auto progress = [this] {
    return std::pair(tcb_.receiver().rcv_nxt(), tcb_.sender().snd_una());
  };
  const auto before = progress();
  tcb_.receive(segment);
  if (hop_ != NextHop::State::unreachable || progress() == before) return;
  if (std::exchange(link_, segment.link.reversed()).device != link_.device) look_up(Solicit::no);
}

std::uint16_t Leg::mtu() {
  follow_network();
  return std::max(mtu_, min_mtu);
}

MutableBytes Leg::room() {
  follow_network();
  if (waits_for_network()) return {};
  environment_.device.select(link_.device);
  const auto frame = environment_.device.frame();
  return frame.size() >= link_.size() + mtu_ ? frame : MutableBytes{};
}

}  // namespace syngate::engine
