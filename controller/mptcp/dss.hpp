// Translates between one subflow's positions and the numbers in a DSS option (RFC 8684 3.3).
#pragma once

#include "mptcp/data_sender.hpp"
#include "mptcp/mapping.hpp"
#include "mptcp/mp_capable.hpp"

namespace syngate::mptcp {

/// A DSS with an 8-byte DATA_ACK, an 8-byte data sequence number and a checksum or padding.
inline constexpr unsigned max_dss_size = 28;

/// The parts of a connection that lie above its subflows, and that all of them use.
struct DataLevel {
  tcp::Context& context;
  tcp::Streams& streams;
  const CapableHandshake& capable;
  DataSender& sender;
  DataReceiver& receiver;
};

class DssCodec {
 public:
  DssCodec(const DataLevel& data, bool initial) : data_(data), initial_(initial) {}

  [[nodiscard]] SynData syn_data() const { return initial_ ? data_.capable.syn_data() : SynData{}; }

  /// The mapping that a segment brings. A client's first data may have it in MP_CAPABLE, which
  /// leaves the numbers implied.
  [[nodiscard]] std::optional<wire::DssMapping> mapping_in(const tcp::Arrival& arrival) const {
    const auto& signals = arrival.segment.options.mptcp;
    if (const auto& option = signals.capable;
        option && option->data_length.value_or(0) > 0 && initial_ && data_.capable.is_server()) {
      return wire::DssMapping{data_.receiver.origin() + syn_data().received, 1,
                              *option->data_length, option->checksum};
    }
    return signals.dss ? signals.dss->mapping : std::nullopt;
  }

  /// A mapping to send. Its checksum, if one is needed, is still 0.
  [[nodiscard]] wire::DssMapping mapping_for(Offset data, Position begin,
                                             std::uint16_t length) const {
    const auto subflow_seq = tcp::to_seq(begin - syn_data().sent, {});
    wire::DssMapping mapping{data_.sender.dsn_of(data), subflow_seq.value, length};
    if (data_.capable.checksums()) mapping.checksum = 0;
    return mapping;
  }
  [[nodiscard]] wire::DssMapping mapping_of(const tcp::SentSegment& segment) const {
    auto mapping = mapping_for(segment.data - segment.mapping_skip,
                               segment.begin - segment.mapping_skip, segment.mapping_length);
    if (mapping.checksum) mapping.checksum = segment.mapping_checksum;
    return mapping;
  }
  /// A DATA_FIN without data has the subflow sequence number 0 (3.3.3).
  [[nodiscard]] wire::DssMapping data_fin_mapping() const {
    auto mapping = mapping_for(data_.streams.out.end(), tcp::syn_position + syn_data().sent, 1);
    mapping.data_fin = true;
    if (mapping.checksum) mapping.checksum = checksum_header(mapping).finish();
    return mapping;
  }

 private:
  const DataLevel& data_;
  bool initial_;
};

}  // namespace syngate::mptcp
