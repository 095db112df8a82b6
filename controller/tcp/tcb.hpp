// One TCP connection (RFC 9293), or one subflow of an MPTCP connection.
//
//   connect()       SYN-ACK                  both FINs acknowledged, a reset or a timeout
//   --> syn_sent -------------> synchronized -------------------------------------------> closed
//          | SYN               ^ ACK  ^
//          `--> syn_received --'      `-- accept_cookie()
//   accept_syn() ---^
//
// The RFC's closing states follow from the two FINs; state_name() gives them. TIME-WAIT is a
// smaller record, which the owner makes from remains() when the Tcb has closed.
//
// The methods are in tcb_handshake.cpp, tcb_input.cpp, tcb_output.cpp and tcb.cpp (timers, ends).
#pragma once

#include <optional>
#include <string_view>

#include "tcp/carrier.hpp"
#include "tcp/path_mtu.hpp"
#include "tcp/receiver.hpp"
#include "tcp/sender.hpp"
#include "tcp/timestamps.hpp"

namespace syngate::tcp {

/// A Tcb's way to its peer.
class Path {
 public:
  virtual ~Path() = default;
  /// Room for a frame; empty if none can be sent now.
  virtual MutableBytes room() = 0;
  virtual void send(std::size_t length) = 0;
  /// Valid once room() has given some.
  [[nodiscard]] virtual const wire::LinkHeader& link() const = 0;
  virtual std::uint16_t mtu() = 0;
  /// A timeout suggests that the next hop has changed.
  virtual void doubt() = 0;
};

struct Opening {
  Flow flow;
  wire::Seq iss;
  std::uint32_t timestamp_offset = 0;
  Congestion congestion = Congestion::cubic;
  std::chrono::seconds keepalive{};
  Duration handshake_timeout{};
  wire::Marks marks;
};

struct Accepting {
  bool take_data = false;  ///< Fast Open.
  bool early_reply = false;
  std::optional<wire::FastOpenOption> cookie;
};

/// What a SYN cookie remembered.
struct Remembered {
  wire::Seq irs;
  std::uint16_t mss = 0;
  std::optional<std::uint8_t> window_scale;
  bool sack = false;
};

struct Connecting {
  bool ecn = false;
  std::optional<wire::FastOpenOption> fastopen;
  std::uint16_t cached_mss = 0;  ///< Bounds the SYN's options and data; 0 sends no data.
  Duration cached_rtt{};
  Duration data_wait{};  ///< How long the SYN waits for data.
  bool fail_on_soft_error = false;
};

/// The course of a handshake, from which a Fast Open client learns.
struct Handshake {
  std::optional<wire::FastOpenOption> offered;   ///< In our first SYN or SYN-ACK.
  std::optional<wire::FastOpenOption> received;  ///< In the SYN-ACK.
  Instant first_sent_at = never;
  Instant retry_at = never;
  Instant give_up_at = never;
  std::uint16_t data_limit = 0;
  std::uint16_t data_sent = 0;
  std::uint16_t data_accepted = 0;  ///< By the server, whichever side that is.
  std::uint8_t transmissions = 0;
  std::uint8_t timeouts = 0;
  bool due = false;
  bool early_reply = false;
  bool timestamps = false;  ///< They had room in our SYN or SYN-ACK.
  bool icmp_error = false;
  bool unconfirmed = false;  ///< The server has sent only a SYN-ACK, and may have kept no state.
  bool bare_ack_due = false;
  bool fail_on_soft_error = false;
  bool mptcp_withdrawn = false;  ///< The latest copy of the peer's SYN had no MPTCP option.
  bool crossed = false;          ///< A simultaneous open.
};

/// What outlives a connection.
struct Remains {
  bool time_wait = false;
  bool given_up = false;  ///< It ended on this side alone, so the peer may not know.
  wire::Marks marks;
  wire::Seq irs;
  wire::Seq acked;
  wire::Seq send_next;
  wire::Seq receive_next;
  TimestampClock clock{0};
};

/// Whether a SYN's MSS leaves room for 40 bytes of options and some data. A smaller one is refused,
/// which also bounds what a peer can make a byte cost.
inline bool has_usable_mss(const wire::Segment& syn) {
  const unsigned mss = syn.options.mss.value_or(0);
  return mss == 0 || mss >= 88;
}

class Tcb {
 public:
  Tcb(Context& context, Path& path, Carrier& carrier, const Opening& opening);

  /// Only before the first segment is sent or received.
  void set_carrier(Carrier& carrier) { carrier_ = &carrier; }

  // Exactly one of these starts a Tcb. A SYN must have a usable MSS.
  void connect(const Connecting& how);
  void accept_syn(const wire::Segment& syn, const Accepting& how);
  /// The segment that showed the cookie then goes to receive().
  void accept_cookie(const Remembered& cookie);

  void receive(const wire::Segment& segment);
  void receive(const wire::IcmpError& error);
  void on_time();
  [[nodiscard]] Instant deadline() const;
  /// Sends what is due. False if more waits for room in the device, or for its turn.
  bool flush();

  void ack_soon() { receiver_.owe_ack_now(); }
  /// Sends a bare ACK with these options and the timestamps. False if there is no room now.
  bool send_signal(wire::OptionWriter options);
  void set_keepalive(std::chrono::seconds idle);
  /// Sends a segment that the peer must answer.
  void probe() { probe_due_ = true; }
  /// Closes, and resets the peer if it may hold state.
  void abort(StreamError error);
  /// Closes without a word.
  void close(StreamError error);

  [[nodiscard]] bool synchronized() const { return phase_ == Phase::synchronized; }
  [[nodiscard]] bool closed() const { return phase_ == Phase::closed; }
  /// Closed, with nothing left to send.
  [[nodiscard]] bool finished() const { return closed() && !last_word_; }
  [[nodiscard]] bool ever_synchronized() const { return sender_.acked() > 0; }
  [[nodiscard]] bool fin_sent() const { return fin_sent_; }
  /// Nothing may follow what is in flight until that is acknowledged.
  [[nodiscard]] bool start_in_doubt() const;
  [[nodiscard]] StreamError error() const { return error_; }
  [[nodiscard]] StreamError soft_error() const { return soft_error_; }
  [[nodiscard]] std::string_view state_name() const;
  [[nodiscard]] Remains remains() const;

  [[nodiscard]] const Flow& flow() const { return flow_; }
  [[nodiscard]] const Handshake& handshake() const { return handshake_; }
  [[nodiscard]] const Receiver& receiver() const { return receiver_; }
  [[nodiscard]] const Sender& sender() const { return sender_; }
  void couple(CongestionControl* control) { sender_.window().couple(control); }
  [[nodiscard]] std::int64_t peer_window() const { return peer_window_; }
  [[nodiscard]] std::uint16_t peer_mss() const { return peer_mss_; }
  /// The most data in one segment.
  [[nodiscard]] std::uint16_t mss() const { return mss_; }
  [[nodiscard]] std::uint16_t path_mtu() const { return path_mtu_.value(0xffff, context_.now); }
  [[nodiscard]] std::uint32_t retransmissions() const { return retransmissions_; }
  [[nodiscard]] Duration user_timeout() const;

 private:
  enum class Phase : std::uint8_t { syn_sent, syn_received, synchronized, closed };
  enum class Step : std::uint8_t { sent, nothing, no_room };

  // tcb_handshake.cpp
  void take_syn(const wire::Segment& syn);
  void receive_in_syn_sent(const wire::Segment& segment);
  void take_syn_ack(const wire::Segment& segment, Position ack);
  void take_syn_data_ack(Position ack);
  void synchronize(Position ack, bool timed);
  wire::OptionWriter syn_options(std::uint8_t flags);
  [[nodiscard]] std::uint8_t syn_flags() const;
  bool send_syn();
  void on_handshake_time();

  // tcb_input.cpp
  bool acceptable(const wire::Segment& segment, Position begin);
  void take_reset(const wire::Segment& segment, Position begin);
  bool take_ack(const Arrival& arrival);
  void take_window(const Arrival& arrival);
  void take_options(const Arrival& arrival);
  void take_user_timeout(const wire::Options& options);
  void take_urgent(const Arrival& arrival);
  void take_payload(Position begin, Bytes payload, bool fin);
  bool keep(Range range, Bytes payload);
  bool answer_sparingly();
  void challenge();

  // tcb_output.cpp
  bool send_due();
  bool send_answers();
  void refresh_mss();
  Step send_lost();
  Step send_new();
  Step resend(std::size_t index);
  [[nodiscard]] bool worth_sending(std::int64_t length, const Backlog& backlog) const;
  void send_data(MutableBytes room, const SentSegment& segment, std::uint8_t flags);
  bool send_bare(std::uint8_t flags, Position place);
  void send_reset(wire::Seq seq);
  wire::OptionWriter common_options(const Outgoing& outgoing);
  bool add_blocks(wire::OptionWriter& options);
  void add_user_timeout(wire::OptionWriter& options, Position data);
  wire::Header header_for(std::uint8_t flags, Position place);
  void emit(MutableBytes room, wire::Header header, const wire::OptionWriter& options,
            const SentSegment* data);
  [[nodiscard]] Position bare_place() const;

  // tcb.cpp
  [[nodiscard]] Instant keepalive_at() const;
  /// Our FIN was sent, or waits behind data.
  [[nodiscard]] bool closing() const { return fin_sent_ || carrier_->backlog().ends; }
  [[nodiscard]] bool fin_acked() const { return fin_sent_ && sender_.acked() == sender_.next(); }
  [[nodiscard]] UserTimeout& uto() const { return carrier_->streams().user_timeout; }
  [[nodiscard]] bool v4() const { return flow_.local.address.is_v4(); }
  void on_retransmission_timeout();
  void note_timeouts(unsigned in_a_row);
  void close_if_done();

  Context& context_;
  Path& path_;
  Carrier* carrier_;
  Flow flow_;
  wire::Seq iss_;
  wire::Seq irs_;
  Sender sender_;
  Receiver receiver_;
  Handshake handshake_;
  TimestampClock clock_;
  PathMtu path_mtu_;
  UtoAdvertiser advertiser_;

  Position window_update_seq_ = 0;  ///< SND.WL1
  std::int64_t peer_window_ = 0;
  std::int64_t largest_peer_window_ = 0;
  Instant unanswered_since_ = never;  ///< The user timeout counts from here.
  Instant heard_at_;
  Instant persist_at_ = never;
  Instant challenge_budget_at_ = Instant::min();
  std::chrono::seconds keepalive_;
  std::uint32_t retransmissions_ = 0;
  std::uint16_t peer_mss_ = 536;
  std::uint16_t mss_ = 0;
  std::uint16_t segment_limit_ = 0;  ///< Options and data together.
  wire::Marks marks_;
  std::uint8_t send_scale_ = 0;
  std::uint8_t receive_scale_ = 0;
  std::uint8_t persist_backoff_ = 0;
  std::uint8_t keepalives_ = 0;
  std::optional<wire::Flag> last_word_;  ///< A reset or a final ACK still to be sent.
  Phase phase_ = Phase::closed;
  StreamError error_ = StreamError::none;
  StreamError soft_error_ = StreamError::none;
  bool sack_ = false;
  bool ecn_ = false;
  bool ecn_withdrawn_ = false;  ///< A repeated SYN did not ask, so the peer may not echo marks.
  bool echo_congestion_ = false;
  bool timestamps_unknown_ = false;  ///< A cookie does not say whether they were agreed.
  bool fin_sent_ = false;
  bool closed_first_ = false;
  bool probe_due_ = false;
  bool answer_due_ = false;  ///< To a segment that was refused.
  bool send_small_ = false;
  bool stalled_ = false;  ///< The last flush left something unsent.
};

}  // namespace syngate::tcp
