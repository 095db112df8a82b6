#include "engine/flows.hpp"

#include "engine/connection.hpp"

namespace syngate::engine {

using State = Leg::State;

std::optional<Flow> Flows::open_active(const Address& local, const Endpoint& remote) {
  auto& network = environment_.network;
  if (network.ports_scarce()) closed_.free_a_port();
  auto port = network.lease_port(local);
  if (!port && closed_.free_a_port()) port = network.lease_port(local);
  if (!port) return std::nullopt;
  const Flow flow{{local, *port}, remote};
  if (legs_.find(flow) == nullptr && environment_.gate.adopt(flow)) return flow;
  network.return_port(flow.local);
  return std::nullopt;
}

void Flows::begin_handshake(Leg& leg, State kind) {
  SYNGATE_CHECK(kind < State::live);
  transition(leg.state_, {State::live}, kind);
  count_half_open(leg, true);
}

void Flows::end_handshake(Leg& leg) {
  leg.displaced_.reset();
  if (leg.state_ >= State::live) return;
  count_half_open(leg, false);
  leg.state_ = State::live;
}

void Flows::count_half_open(const Leg& leg, bool begins) {
  const auto step = [begins](auto& count) { return begins ? ++count : --count; };
  step(half_open_.at(static_cast<std::size_t>(leg.state_)));
  if (leg.state_ != State::half_open) return;
  const ServiceId service = leg.owner().service();
  if (service >= half_open_by_service_.size())
    half_open_by_service_.resize(service + std::size_t{1});
  environment_.gate.set_half_open(service, step(half_open_by_service_[service]));
}

void Flows::keep_time_wait(const Flow& flow, const tcp::FinalState& time_wait) {
  if (Leg* const leg = legs_.find(flow)) {
    leg->displaced_ = std::make_unique<tcp::FinalState>(time_wait);
  } else if (environment_.gate.adopt(flow)) {
    closed_.add(flow, FlowRole::passive, time_wait);
  }
}

void Flows::retire(Leg& leg) {
  if (leg.state_ == State::retired) return;
  const auto& tcb = leg.tcb();
  SYNGATE_CHECK(tcb.closed());
  const auto last = tcb.final_state();
  const bool could_reopen =
      leg.role() == FlowRole::passive &&
      (tcb.ever_synchronized() || tcb.handshake().fastopen().data_accepted > 0);
  const auto displaced = std::move(leg.displaced_);
  end_handshake(leg);
  transition(leg.state_, {State::live}, State::retired);
  legs_.erase(leg);
  if (displaced && !tcb.ever_synchronized()) {
    if (could_reopen) displaced->irs = last.irs;  // A copy of that SYN stays refused.
    closed_.add(leg.flow(), leg.role(), *displaced);
  } else if (last.time_wait || could_reopen) {
    closed_.add(leg.flow(), leg.role(), last);
  } else {
    closed_.release(leg.flow(), leg.role());
  }
}

void Flows::shrink() {
  legs_.shrink();
  closed_.shrink();
}

}  // namespace syngate::engine
