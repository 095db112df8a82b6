// Mappings from a subflow's sequence space to the data stream (RFC 8684 3.3.1).
#pragma once

#include "tcp/position.hpp"
#include "tcp/ring.hpp"
#include "wire/checksum.hpp"
#include "wire/mptcp_options.hpp"

namespace syngate::mptcp {

using tcp::Offset;
using tcp::Position;

struct Mapping {
  tcp::SeqRange range;  ///< In the subflow.
  Offset data;          ///< Of its first byte.
  bool data_fin = false;
  bool checked = false;   ///< It came with a checksum, so its bounds matter.
  wire::Checksum header;  ///< Pseudo-header plus checksum. With intact data added, it is zero.

  [[nodiscard]] Offset offset_of(Position place) const { return data + (place - range.begin); }
};

/// A DATA_FIN that maps no data.
inline bool is_bare_data_fin(const wire::DssMapping& mapping) {
  return mapping.data_fin && mapping.length == 1;
}

/// Where a mapping begins within the first 4 GiB of a subflow whose SYN had `syn_bytes` of data.
inline Position mapped_position(const wire::DssMapping& mapping, std::uint16_t syn_bytes) {
  return Position{mapping.subflow_seq} + syn_bytes;
}

/// The data sequence number of the stream's first byte, if that subflow has carried all in order.
inline wire::Dsn implied_origin(const wire::DssMapping& mapping, std::uint16_t syn_bytes) {
  return mapping.dsn + (tcp::stream_start - tcp::to_offset(mapped_position(mapping, syn_bytes)));
}

/// The sum of a DSS checksum's pseudo-header. The data sequence number must have all 8 bytes.
inline wire::Checksum checksum_header(const wire::DssMapping& mapping) {
  wire::Checksum sum;
  return sum.add_number(mapping.dsn.value)
      .add_number(mapping.subflow_seq)
      .add_number(mapping.length);
}

/// The mappings of what one subflow has not yet passed on, in order.
class MappingQueue {
 public:
  enum class Result : std::uint8_t { added, contradiction, full };

  /// When `full`, a mapping is taken only if the queue does not grow by it.
  Result add(const Mapping& mapping, bool full);
  [[nodiscard]] std::size_t size() const { return mappings_.size(); }
  /// The mapping that covers `place`, or null. Forgets those before it.
  const Mapping* at(Position place);
  void clear() { mappings_.clear(); }

 private:
  tcp::Ring<Mapping> mappings_;
};

}  // namespace syngate::mptcp
