// Builds a connection's segments: flags, window, options and payload.
//
// It has no state of its own. A Tcb makes one for each burst, as a view of the mechanisms that
// contribute to a header. Each method that returns a bool gives false if the device has no room.
#pragma once

#include "tcp/ecn.hpp"
#include "tcp/handshake.hpp"
#include "tcp/path.hpp"
#include "tcp/receiver.hpp"
#include "tcp/sender.hpp"
#include "tcp/timestamps.hpp"

namespace syngate::tcp {

class SegmentWriter {
 public:
  struct Sources {
    Context& context;
    Path& path;
    Carrier& carrier;
    const Flow& flow;
    Handshake& handshake;
    const Sender& sender;
    Receiver& receiver;
    const Ecn& ecn;
    TimestampClock& clock;
    UtoAdvertiser& advertiser;
    wire::Marks marks;
    bool synchronized;
    bool closed;
  };

  explicit SegmentWriter(const Sources& sources) : from_(sources) {}

  /// Room for a frame; empty if there is none.
  [[nodiscard]] MutableBytes room() const { return from_.path.room(); }
  /// Sends the SYN or the SYN-ACK.
  bool send_syn();
  /// Whether the next send_data() may be given more than `mss` bytes. It follows a room().
  [[nodiscard]] bool can_send_large() const;
  /// `max_size` bounds a segment's options and data together, and `mss` its data. CWR is left out
  /// unless ECN was negotiated.
  void send_data(MutableBytes room, const SentSegment& segment, std::uint8_t flags,
                 std::uint16_t mss, std::int64_t max_size);
  /// Sends a segment that takes no sequence space.
  bool send_bare(std::uint8_t flags, Position seq);
  bool send_bare(std::uint8_t flags) { return send_bare(flags, bare_position()); }
  /// Sends a bare ACK with these options and the timestamps.
  bool send_signal(wire::OptionWriter options);
  /// Answers a segment whose acknowledgment number `seq` is unacceptable.
  void send_reset(wire::Seq seq);

 private:
  [[nodiscard]] const UserTimeout& uto() const { return from_.carrier.streams().user_timeout; }
  [[nodiscard]] Position bare_position() const;
  wire::OptionWriter syn_options(std::uint8_t flags, std::uint16_t mss);
  wire::OptionWriter common_options(const Outgoing& outgoing);
  bool add_sack(wire::OptionWriter& options);
  void add_user_timeout(wire::OptionWriter& options, Position data);
  [[nodiscard]] Position snd_up() const { return to_position(from_.carrier.streams().urgent_out); }
  wire::Header header_for(std::uint8_t flags, Position seq);
  void emit(MutableBytes room, wire::Header header, const wire::OptionWriter& options,
            const SentSegment* data);
  void emit_large(MutableBytes room, wire::Header header, const wire::OptionWriter& options,
                  const SentSegment& data, std::uint16_t mss);

  Sources from_;
};

}  // namespace syngate::tcp
