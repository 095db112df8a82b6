// Reassembles the data stream from what the subflows pass on.
#pragma once

#include <optional>

#include "tcp/range_set.hpp"
#include "tcp/receive_stream.hpp"
#include "wire/sequence.hpp"

namespace syngate::mptcp {

class DataReceiver {
 public:
  explicit DataReceiver(tcp::ReceiveStream& stream) : stream_(stream) {}

  /// Whether the peer's data sequence numbers can be read, by its key or by inference.
  [[nodiscard]] bool anchored() const { return origin_.has_value(); }
  /// The number that the stream's first byte has, or would have if it did not come in a SYN.
  [[nodiscard]] wire::Dsn origin() const {
    SYNGATE_CHECK(anchored());
    return *origin_;
  }
  void anchor(wire::Dsn origin) { origin_ = origin; }
  [[nodiscard]] tcp::Offset offset_of(wire::Dsn dsn) const {
    return tcp::to_offset(dsn, origin(), stream_.next());
  }
  [[nodiscard]] wire::Dsn dsn_of(tcp::Offset place) const { return tcp::to_dsn(place, origin()); }
  [[nodiscard]] wire::Dsn data_ack() const { return dsn_of(stream_.next() + stream_.ended()); }

  /// False if the bytes cannot be kept.
  /// `moved` says that the bytes come from a subflow's buffer, whose pages are then freed.
  bool store(tcp::Offset place, Bytes bytes, bool moved);
  [[nodiscard]] bool knows_end() const { return data_fin_.has_value(); }
  /// False if the DATA_FIN contradicts what has arrived.
  bool end_at(tcp::Offset place);

 private:
  void advance(tcp::Offset place);

  tcp::ReceiveStream& stream_;
  tcp::RangeSet<tcp::Offset> out_of_order_;
  std::optional<wire::Dsn> origin_;
  std::optional<tcp::Offset> data_fin_;
};

}  // namespace syngate::mptcp
