// Coupled congestion control (RFC 6356): together, the subflows take no more from a shared
// bottleneck than one TCP would.
#pragma once

#include <algorithm>
#include <vector>

#include "tcp/congestion.hpp"
#include "tcp/sender.hpp"

namespace syngate::mptcp {

class Coupled final : public tcp::NewReno {
 public:
  /// The subflows that carry data.
  void clear() { senders_.clear(); }
  void add(const tcp::Sender& sender) { senders_.push_back(&sender); }

  // Equation 1, with alpha of equation 2 divided by the total window that it contains.
  double on_ack(const tcp::AckEvent& event) override {
    double best = 0;
    double total_rate = 0;
    for (const auto* sender : senders_) {
      if (!sender->rtt().known()) continue;
      const auto rtt = static_cast<double>(sender->rtt().srtt().count());
      const double rate = static_cast<double>(sender->cwnd()) / rtt;
      best = std::max(best, rate / rtt);
      total_rate += rate;
    }
    const double alone = NewReno::on_ack(event);
    if (total_rate == 0) return alone;
    const auto acked = static_cast<double>(event.acked * event.mss);
    return std::min(acked * best / (total_rate * total_rate), alone);
  }

 private:
  std::vector<const tcp::Sender*> senders_;
};

}  // namespace syngate::mptcp
