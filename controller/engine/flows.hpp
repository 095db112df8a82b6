// One worker's flows: the live ones by their legs, the closed ones, and the counts of those that
// are half-open. It keeps the gate's tables and the leases of source ports in step with them.
#pragma once

#include <array>
#include <vector>

#include "engine/closed_flows.hpp"
#include "engine/leg.hpp"
#include "engine/secrets.hpp"

namespace syngate::engine {

class Flows {
 public:
  Flows(tcp::Context& context, const Environment& environment, Responder& responder,
        Secrets& secrets, std::size_t max_closed)
      : environment_(environment),
        legs_(secrets.flow_hash()),
        closed_(context, environment, responder, secrets.flow_hash(), max_closed) {}

  [[nodiscard]] Leg* find(const Flow& flow) const { return legs_.find(flow); }
  ClosedFlows& closed() { return closed_; }
  [[nodiscard]] const ClosedFlows& closed() const { return closed_; }

  /// Leases a source port and adopts the flow.
  std::optional<Flow> open_active(const Address& local, const Endpoint& remote);
  /// The leg's flow must be adopted.
  void insert(Leg& leg) { legs_.insert(leg); }
  /// Counts the leg as half-open, of this kind, until its handshake ends.
  void begin_handshake(Leg& leg, Leg::State kind);
  /// Does nothing the second time.
  void end_handshake(Leg& leg);
  /// A SYN has ended this TIME-WAIT, which returns if the SYN comes to nothing (RFC 9293 3.6.1).
  void keep_time_wait(const Flow& flow, const tcp::FinalState& time_wait);
  /// Turns a closed leg's flow into a closed flow, or frees it. Does nothing the second time.
  void retire(Leg& leg);
  void shrink();

  [[nodiscard]] std::size_t half_open(Leg::State kind) const {
    return half_open_.at(static_cast<std::size_t>(kind));
  }
  [[nodiscard]] std::size_t half_open() const {
    return half_open_[0] + half_open_[1] + half_open_[2];
  }

 private:
  void count_half_open(const Leg& leg, bool begins);

  const Environment& environment_;
  FlowTable<Leg> legs_;
  ClosedFlows closed_;
  std::array<std::size_t, 3> half_open_{};           ///< By kind.
  std::vector<std::uint32_t> half_open_by_service_;  ///< Without Fast Open and joins.
};

}  // namespace syngate::engine
