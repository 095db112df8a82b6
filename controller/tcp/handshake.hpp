// The opening of a connection (RFC 9293 3.5), with Fast Open (RFC 7413) and from a SYN cookie.
// It owns the SYN's retransmission timer, and what the two SYNs agreed on.
//
//   idle -- connect() --> syn_sent -- SYN-ACK --> complete, or unconfirmed -- any ACK --> complete
//    | |                     `-- SYN --> simultaneous -- ACK --> complete
//    | `-- accept_syn() --> syn_received -- ACK --> complete
//    `-- accept_cookie() --> complete
//
// A client is `unconfirmed` while the server has sent only a SYN-ACK. That may have been a SYN
// cookie, in which case the server has no state yet.
#pragma once

#include <optional>
#include <utility>

#include "tcp/position.hpp"
#include "tcp/rtt_estimator.hpp"
#include "tcp/send_stream.hpp"
#include "wire/segment.hpp"

namespace syngate::tcp {

struct ActiveOpen {
  bool ecn = false;
  std::optional<wire::FastOpenOption> fastopen;
  std::uint16_t cached_mss = 0;  ///< Bounds the SYN's options and data; 0 sends no data.
  Duration cached_rtt{};
  Duration data_wait{};  ///< How long the SYN waits for data.
  bool fail_on_soft_error = false;
};

struct PassiveOpen {
  bool take_data = false;  ///< Fast Open.
  bool early_reply = false;
  std::optional<wire::FastOpenOption> cookie;
};

/// What the peer's SYN said. A SYN cookie encodes just this.
struct PeerSyn {
  wire::Seq irs;
  std::uint16_t mss = 536;
  std::optional<std::uint8_t> window_scale;
  bool sack = false;
};

/// What Fast Open did in one handshake. A client's cookie cache learns from it.
struct FastOpenRecord {
  std::optional<wire::FastOpenOption> offered;   ///< In our first SYN or SYN-ACK.
  std::optional<wire::FastOpenOption> received;  ///< In the SYN-ACK.
  std::uint16_t data_sent = 0;
  std::uint16_t data_accepted = 0;  ///< By the server, whichever side that is.
};

/// Whether a SYN's MSS leaves room for 40 bytes of options and some data. A smaller one is refused,
/// which also bounds what a peer can make a byte cost.
inline bool has_usable_mss(const wire::Segment& syn) {
  const unsigned mss = syn.options.mss.value_or(0);
  return mss == 0 || mss >= 88;
}

class Handshake {
 public:
  enum class State : std::uint8_t {
    idle,
    syn_sent,
    syn_received,
    simultaneous,
    unconfirmed,
    complete,
  };
  /// What a segment means in SYN-SENT (RFC 9293 3.10.7.3).
  enum class Reply : std::uint8_t { ignored, bad_ack, refusal, tiny_mss, syn, syn_ack };
  enum class Timeout : std::uint8_t { none, retransmit, give_up };

  Handshake(wire::Seq iss, Instant give_up_at) : give_up_at_(give_up_at), iss_(iss) {}

  // Exactly one of these starts it.
  void connect(const ActiveOpen& how, Instant now, RttEstimator& rtt);
  void accept_syn(const wire::Segment& syn, const PassiveOpen& how);
  void accept_cookie(const PeerSyn& cookie);

  // Input.
  [[nodiscard]] Reply classify(const wire::Segment& segment) const;
  void on_syn_ack(const wire::Segment& syn_ack);
  void on_simultaneous_syn(const wire::Segment& syn);
  /// The peer has repeated its SYN, so our SYN-ACK was lost.
  void on_repeated_syn(const wire::Segment& syn);
  /// The server has taken the SYN's data before `end`.
  void on_syn_data_accepted(Position end);
  /// Our SYN is acknowledged. `confirmed` is false for a SYN-ACK that a SYN cookie could have made.
  void finish(bool confirmed);
  void on_ack() {
    if (state_ == State::unconfirmed) state_ = State::complete;
  }
  /// True once after a SYN cookie, which does not say whether timestamps were agreed.
  bool take_timestamps_unknown() { return std::exchange(timestamps_unknown_, false); }
  /// False if the ICMP error ends the attempt.
  bool survives_icmp(wire::IcmpError::Kind kind);
  void on_path_mtu_lowered() { syn_due_ |= state_ == State::syn_sent; }

  // The timer.
  [[nodiscard]] Instant deadline() const { return std::min(retransmit_at_, give_up_at_); }
  Timeout on_time(Instant now);

  // Output. SegmentWriter::send_syn() calls the last four, in this order.
  /// A first SYN with a Fast Open cookie waits a little for data in `out`.
  [[nodiscard]] bool syn_due(const SendStream& out) const;
  [[nodiscard]] bool third_ack_due() const { return third_ack_due_; }
  void on_third_ack_sent() { third_ack_due_ = false; }
  void write_fastopen(wire::OptionWriter& options);
  /// Whether timestamps have room. Every copy of the SYN gives the first one's answer.
  bool fit_timestamps(const wire::OptionWriter& options);
  /// How many of `queued` bytes go in a SYN that has `option_size` bytes of options.
  std::uint16_t fit_data(std::int64_t queued, std::int64_t path_mss, std::int64_t option_size);
  void on_syn_sent(Instant now, const RttEstimator& rtt);

  [[nodiscard]] State state() const { return state_; }
  [[nodiscard]] wire::Seq iss() const { return iss_; }
  [[nodiscard]] wire::Seq irs() const { return peer_.irs; }
  [[nodiscard]] std::uint16_t peer_mss() const { return peer_.mss; }
  /// Until the peer's SYN has come, these two say what we offer.
  [[nodiscard]] bool sack() const { return peer_.sack; }
  [[nodiscard]] std::uint8_t rcv_wscale() const;
  [[nodiscard]] std::uint8_t snd_wscale() const { return peer_.window_scale.value_or(0); }
  [[nodiscard]] const FastOpenRecord& fastopen() const { return fastopen_; }
  /// The server may send data before the handshake ends (RFC 7413 4.2.2).
  [[nodiscard]] bool early_reply() const { return early_reply_; }
  /// The end of our SYN's data.
  [[nodiscard]] Position syn_end() const { return first_position + fastopen_.data_sent; }
  [[nodiscard]] unsigned transmissions() const { return transmissions_; }
  [[nodiscard]] unsigned timeouts() const { return timeouts_; }
  [[nodiscard]] Instant first_sent_at() const { return first_sent_at_; }
  [[nodiscard]] bool saw_icmp_error() const { return saw_icmp_error_; }
  /// The latest copy of the peer's SYN had no MPTCP option.
  [[nodiscard]] bool mptcp_withdrawn() const { return mptcp_withdrawn_; }
  /// Whether a server with SYN cookies could mistake where our data starts, if we sent more than
  /// has been sent up to `snd_nxt`. Nothing may then follow until that much is acknowledged.
  [[nodiscard]] bool must_await_ack(Position snd_nxt) const;

 private:
  void take_syn(const wire::Segment& syn);

  PeerSyn peer_;
  FastOpenRecord fastopen_;
  Instant first_sent_at_ = never;
  Instant retransmit_at_ = never;
  Instant give_up_at_;
  wire::Seq iss_;
  std::uint16_t syn_data_limit_ = 0;
  std::uint8_t transmissions_ = 0;
  std::uint8_t timeouts_ = 0;
  State state_ = State::idle;
  bool syn_due_ = false;
  bool third_ack_due_ = false;
  bool early_reply_ = false;
  bool fail_on_soft_error_ = false;
  bool timestamps_fit_ = false;
  bool timestamps_unknown_ = false;
  bool saw_icmp_error_ = false;
  bool mptcp_withdrawn_ = false;
};

}  // namespace syngate::tcp
