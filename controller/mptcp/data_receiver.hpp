// Reassembles the data stream from what the subflows pass on.
#pragma once

#include <optional>

#include "tcp/receive_stream.hpp"
#include "wire/sequence.hpp"

namespace syngate::mptcp {

class DataReceiver {
 public:
  explicit DataReceiver(tcp::ReceiveStream& stream) : stream_(stream) {}

  /// Whether the peer's data sequence numbers can be read, by its key or by inference.
  [[nodiscard]] bool anchored() const { return origin_.has_value(); }
  /// The number that the stream's first byte has, or would have if it did not come in a SYN.
  [[nodiscard]] wire::Dsn origin() const { return *origin_; }
  void anchor(wire::Dsn origin) { origin_ = origin; }
  [[nodiscard]] tcp::Offset offset_of(wire::Dsn dsn) const {
    return wire::unwrap(dsn, *origin_, stream_.next());
  }
  [[nodiscard]] wire::Dsn data_ack() const { return *origin_ + (stream_.next() + stream_.ended()); }

  /// False if the bytes cannot be kept.
  /// `moved` says that the bytes come from a subflow's buffer, which frees as much memory again.
  bool store(tcp::Offset place, Bytes bytes, bool moved);
  [[nodiscard]] bool knows_end() const { return end_.has_value(); }
  /// False if the DATA_FIN contradicts what has arrived.
  bool end_at(tcp::Offset place);

 private:
  void advance(tcp::Offset place);

  tcp::ReceiveStream& stream_;
  tcp::RangeSet ahead_;
  std::optional<wire::Dsn> origin_;
  std::optional<tcp::Offset> end_;
};

}  // namespace syngate::mptcp
