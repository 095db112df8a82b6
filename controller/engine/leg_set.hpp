// A connection's legs: one for TCP, and one for each subflow of MPTCP.
#pragma once

#include <boost/container/small_vector.hpp>

#include "engine/leg.hpp"

namespace syngate::engine {

class LegSet {
 public:
  [[nodiscard]] bool empty() const { return legs_.empty(); }
  [[nodiscard]] std::size_t size() const { return legs_.size(); }
  Leg& operator[](std::size_t index) const {
    SYNGATE_CHECK(index < size());
    return *legs_[index];
  }
  [[nodiscard]] auto begin() const { return legs_.begin(); }
  [[nodiscard]] auto end() const { return legs_.end(); }
  /// Of the oldest leg.
  [[nodiscard]] tcp::Tcb& first() const { return (*this)[0].tcb(); }

  Leg& add(std::unique_ptr<Leg> leg) { return *legs_.emplace_back(std::move(leg)); }
  void erase(std::size_t index) { legs_.erase(legs_.begin() + static_cast<std::ptrdiff_t>(index)); }

  /// None unless every leg has one: one subflow that works is enough.
  [[nodiscard]] StreamError soft_error() const;
  /// Nothing has followed the peer's SYN on any leg, not even out of order.
  [[nodiscard]] bool received_nothing() const;
  /// Sizes both buffers for the legs' windows and round trips. The send buffer keeps its first size
  /// until `connected`.
  void size_buffers(tcp::Streams& streams, bool connected);
  /// The first leg's srtt, or the last that was known.
  [[nodiscard]] Duration rtt() const { return empty() ? last_rtt_ : first().sender().rtt().srtt(); }

 private:
  boost::container::small_vector<std::unique_ptr<Leg>, 1> legs_;
  Duration last_rtt_{};
};

}  // namespace syngate::engine
