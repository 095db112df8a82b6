#include "engine/leg.hpp"

namespace syngate::engine {

Leg::Leg(Connection& owner, const Environment& environment, tcp::Context& context,
         tcp::Carrier& carrier, const tcp::TcbConfig& config, const wire::LinkHeader* arrived_by)
    : owner_(owner),
      environment_(environment),
      tcb_(context, *this, carrier, config),
      role_(arrived_by != nullptr ? FlowRole::passive : FlowRole::active),
      has_link_(arrived_by != nullptr) {
  if (has_link_) link_ = arrived_by->reversed();
  look_up(!has_link_);
}

// The host's routes decide. Where they have no answer, as for a tagged frame or a neighbour that
// the kernel has never needed, replies go back the way that the peer's frames come.
void Leg::look_up(bool solicit) {
  auto& network = environment_.network;
  generation_ = network.generation();
  mtu_ = link_.tag_count > 0 ? network.tagged_mtu(link_) : network.mtu();
  if (link_.tag_count > 0) return;
  const auto hop = network.next_hop(flow().local.address, flow().remote.address, solicit);
  hop_ = hop.state;
  if (hop.mtu != 0) mtu_ = std::min(mtu_, hop.mtu);
  if (hop.state != NextHop::State::ready) return;
  link_ = {hop.destination, hop.source};
  has_link_ = true;
}

void Leg::follow_network() {
  if (generation_ != environment_.network.generation()) look_up(false);
}

void Leg::receive(const wire::Segment& segment) {
  const auto progress = [this] {
    return std::pair(tcb_.receiver().rcv_nxt(), tcb_.sender().snd_una());
  };
  const auto before = progress();
  tcb_.receive(segment);
  if (hop_ != NextHop::State::ready && progress() != before) link_ = segment.link.reversed();
}

std::uint16_t Leg::mtu() {
  follow_network();
  return std::max(mtu_, min_mtu);
}

MutableBytes Leg::room() {
  follow_network();
  if (waits_for_network()) return {};
  const auto frame = environment_.device.frame();
  return frame.size() >= link_.size() + mtu_ ? frame : MutableBytes{};
}

}  // namespace syngate::engine
