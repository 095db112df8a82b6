// Passes one subflow's bytes on to the data stream, by their mappings (RFC 8684 3.3.1).
// Bytes wait here while they are out of order, or while their checksum is incomplete.
#pragma once

#include "mptcp/fallback.hpp"

namespace syngate::mptcp {

class SubflowReceiver {
 public:
  /// What became of a mapping. After `invalid` the subflow must be reset.
  enum class Taken : std::uint8_t { yes, no_room, invalid };

  SubflowReceiver(const DataLevel& data, Fallback& fallback, tcp::Tcb& tcb)
      : data_(data), fallback_(fallback), tcb_(tcb), buffer_(data.context.pool) {}

  /// The SYN's data has gone straight to the stream.
  void start_at(Position first) { passed_ = highest_ = first; }
  /// `begin` is where the mapping starts in the subflow. It must not be the infinite mapping.
  Taken take_mapping(const wire::DssMapping& option, Position begin);
  /// As in Carrier.
  bool store(Position begin, Bytes bytes);
  /// Passes on what it can of the bytes before `next`. Gives the counter of the fault if they have
  /// no mapping or a wrong checksum.
  std::optional<tcp::Counter> advance(Position next);
  /// Empties the buffer into a connection that has fallen back.
  void hand_over(FallbackCarrier& carrier);

  /// Everything before it has been passed on.
  [[nodiscard]] Position passed() const { return passed_; }
  [[nodiscard]] bool next_is_mapped() { return mappings_.at(passed_) != nullptr; }
  [[nodiscard]] std::size_t pages() const { return buffer_.pages(); }
  /// Where the mapping with a wrong checksum began, if there was one.
  [[nodiscard]] std::optional<Offset> failed_checksum() const { return failed_checksum_; }

 private:
  Taken queue(const Mapping& mapping);
  void take_data_fin(Offset place);
  bool pass(Offset place, Bytes bytes, bool buffered);
  void on_passed(const Mapping& mapping, Position end);
  [[nodiscard]] bool checksum_holds(const Mapping& mapping) const;

  const DataLevel& data_;
  Fallback& fallback_;
  tcp::Tcb& tcb_;
  tcp::PageBuffer<Position> buffer_;
  MappingQueue mappings_;
  Position passed_ = tcp::first_position;
  Position highest_ = tcp::first_position;
  std::optional<Offset> failed_checksum_;
};

}  // namespace syngate::mptcp
