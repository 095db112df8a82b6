// What is remembered of a flow for a minute after its end.
//
// After an active close this is TIME-WAIT (RFC 9293 3.6.1). An accepted connection is remembered
// however it ended: a late copy of its Fast Open SYN, or of the segment that showed its cookie,
// would otherwise open it again and deliver the same request twice. And the peer of one that was
// given up may have missed the reset, which the record then repeats.
#pragma once

#include <boost/intrusive/list.hpp>
#include <optional>

#include "engine/flow_table.hpp"
#include "engine/responder.hpp"
#include "tcp/tcb.hpp"
#include "wire/recycled.hpp"

namespace syngate::engine {

struct ClosedFlow final : Recycled<ClosedFlow>, boost::intrusive::list_base_hook<> {
  ClosedFlow(const Flow& flow, const tcp::FinalState& final_state, FlowRole its_role, Instant until)
      : ends(flow), last(final_state), role(its_role), expires_at(until) {}

  Flow ends;
  tcp::FinalState last;
  FlowRole role;
  Instant expires_at;
  Instant quiet_until = Instant::min();
  bool refused_syn = false;

  [[nodiscard]] const Flow& flow() const { return ends; }
};

class ClosedFlows {
 public:
  struct Outcome {
    bool taken = false;                       ///< Otherwise the flow is free for the segment.
    std::optional<tcp::FinalState> reopened;  ///< The TIME-WAIT that the segment has ended.
  };

  ClosedFlows(tcp::Context& context, const Environment& environment, Responder& responder,
              const FlowHash& hash, std::size_t capacity)
      : context_(context),
        environment_(environment),
        responder_(responder),
        table_(hash),
        capacity_(capacity) {}
  ClosedFlows(const ClosedFlows&) = delete;
  ClosedFlows& operator=(const ClosedFlows&) = delete;
  ~ClosedFlows();

  /// Takes over an adopted flow, and its port if it is an active one.
  void add(const Flow& flow, FlowRole role, const tcp::FinalState& last);
  /// Gives up an adopted flow at once.
  void release(const Flow& flow, FlowRole role);
  /// `opens_at` is the client's initial sequence number if the gate admitted the segment as an
  /// opening.
  Outcome receive(const wire::Segment& segment, std::optional<wire::Seq> opens_at);
  /// Spares receive() a cache miss, if there is other work in between.
  void prefetch(const Flow& flow) const { table_.prefetch(flow); }
  /// Frees the oldest source port, if timestamps make that safe (RFC 6191).
  bool free_a_port();
  void shrink() { table_.shrink(); }

  void on_time();
  [[nodiscard]] Instant deadline() const;
  [[nodiscard]] std::size_t size() const { return passive_.size() + active_.size(); }

 private:
  using Queue = boost::intrusive::list<ClosedFlow>;

  Queue& queue_of(const ClosedFlow& record) {
    return record.role == FlowRole::active ? active_ : passive_;
  }
  [[nodiscard]] bool may_reopen(const ClosedFlow& record, const wire::Segment& segment) const;
  void acknowledge(ClosedFlow& record, const wire::Segment& segment);
  void erase(ClosedFlow& record);

  tcp::Context& context_;
  const Environment& environment_;
  Responder& responder_;
  FlowTable<ClosedFlow> table_;
  Queue passive_;  ///< Oldest first.
  Queue active_;
  std::size_t capacity_;
};

}  // namespace syngate::engine
