// A connection's subflows, and which of them sends what (RFC 8684 3.3.8).
#pragma once

#include <memory>
#include <vector>

#include "mptcp/coupled.hpp"
#include "mptcp/subflow.hpp"

namespace syngate::mptcp {

class Scheduler {
 public:
  using Subflows = std::vector<std::unique_ptr<Subflow>>;

  explicit Scheduler(const DataLevel& data) : data_(data) {}

  /// In the order in which they send: the lowest round-trip time first.
  [[nodiscard]] const Subflows& subflows() const { return subflows_; }
  [[nodiscard]] Subflow& subflow_of(const tcp::Tcb& tcb) const;
  void add(std::unique_ptr<Subflow> subflow) { subflows_.push_back(std::move(subflow)); }
  void remove(const Subflow& gone);

  [[nodiscard]] tcp::Backlog backlog_for(const Subflow& subflow) const;
  /// The open subflow on which signals travel, or null.
  [[nodiscard]] Subflow* signal_path() const;
  /// The longest RTO among the subflows that work, and at least 200 ms.
  [[nodiscard]] Duration longest_rto() const;
  /// Some subflow can send, and none awaits an ACK that could still bring a DATA_ACK.
  [[nodiscard]] bool idle() const;

  /// Before the subflows send: closes them if the stream has ended, reinjects the data of those
  /// that have stalled, and sorts them.
  void prepare();
  /// After they have sent. True if it has queued data for a faster subflow.
  bool reinject_from_slow_subflows();

 private:
  [[nodiscard]] Subflow::Rank best_rank() const;
  [[nodiscard]] bool outrun(const Subflow& subflow, std::int64_t bytes) const;
  [[nodiscard]] bool peer_has_gap() const;
  void update_coupling();

  const DataLevel& data_;
  Coupled coupled_;
  Subflows subflows_;
};

}  // namespace syngate::mptcp
