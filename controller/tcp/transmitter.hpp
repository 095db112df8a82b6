// Chooses the segments that a connection sends next: retransmissions, new data, the FIN and
// probes. It owns the segment size, and the timers that wait for the peer's window and its answer.
// All data leaves through send().
#pragma once

#include "tcp/path_mtu.hpp"
#include "tcp/persist_timer.hpp"
#include "tcp/segment_writer.hpp"

namespace syngate::tcp {

class Transmitter {
 public:
  enum class Step : std::uint8_t { sent, nothing, paced, no_room };

  Transmitter(Context& context, Sender& sender, const Handshake& handshake, const Address& local)
      : context_(context),
        sender_(sender),
        handshake_(handshake),
        header_size_(static_cast<std::uint8_t>(wire::header_overhead(local))),
        v4_(local.is_v4()) {}

  /// The most data in one segment: Eff.snd.MSS of RFC 9293 3.7.1.
  [[nodiscard]] std::uint16_t mss() const { return mss_; }
  [[nodiscard]] std::uint16_t path_mtu() const { return path_mtu_.value(0xffff, context_.now); }
  /// `option_size` is what each data segment needs for options.
  void update_mss(std::uint16_t first_hop_mtu, unsigned option_size);
  /// Takes an ICMP "too big". False if it says nothing new.
  bool lower_path_mtu(std::uint32_t reported, std::uint16_t first_hop_mtu);
  /// Tries a smaller MTU after every second RTO in a row.
  void suspect_black_hole();

  /// Sends one turn's share of segments. `sent` means that there may be more, and `paced` that
  /// more waits for Sender::pacing_deadline().
  Step send(SegmentWriter& writer, Carrier& carrier);
  /// Has send_probe() send a segment that the peer must answer.
  void request_probe() { probe_due_ = true; }
  /// False if one is due and the device has no room.
  bool send_probe(SegmentWriter& writer);

  /// Data that was sent before the handshake ended now waits for its ACK.
  void on_handshake_end();
  /// `progress` says that snd_una has moved.
  void on_ack(bool progress);
  void on_time() { persist_.on_time(context_.now, sender_.rtt()); }
  [[nodiscard]] Instant deadline() const { return persist_.deadline(); }
  [[nodiscard]] const UserTimer& user_timer() const { return user_timer_; }
  /// Nothing is in flight, and nothing waits for the peer's window.
  [[nodiscard]] bool idle() const {
    return !user_timer_.running() && persist_.idle() && sender_.scoreboard().empty();
  }

 private:
  Step send_lost(SegmentWriter& writer);
  Step send_new(SegmentWriter& writer, Carrier& carrier);
  Step retransmit(SegmentWriter& writer, std::size_t index);
  [[nodiscard]] bool worth_sending(std::int64_t length, const Backlog& backlog) const;
  [[nodiscard]] std::int64_t large_length(std::int64_t most, const Backlog& backlog) const;
  void persist(const Backlog& backlog);

  Context& context_;
  Sender& sender_;
  const Handshake& handshake_;
  PathMtu path_mtu_;
  PersistTimer persist_;
  UserTimer user_timer_;
  std::uint16_t mss_ = 0;
  std::uint16_t max_size_ = 0;  ///< Options and data together.
  std::uint8_t header_size_;
  bool v4_;
  bool probe_due_ = false;
};

}  // namespace syngate::tcp
