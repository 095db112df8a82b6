// One TCP connection (RFC 9293), or one subflow of an MPTCP connection.
//
// A Tcb checks each segment in the order of 3.10.7, and hands its parts to the mechanisms that own
// the state: Handshake, Sender, Transmitter, Receiver, Ecn and the timers.
//
//   opening -- our SYN is acknowledged --> synchronized
//      `-----------------------------------------+-- abort() --> rst_due ------------.
//                                                +-- both FINs --> last_ack_due -----+--> closed
//                                                `-- both FINs, a reset or close() --'
//
// The RFC's closing states follow from the two FINs; state_name() gives them. TIME-WAIT is a
// smaller record, which the owner makes from final_state() when the Tcb has closed.
#pragma once

#include <string_view>

#include "tcp/challenge_ack.hpp"
#include "tcp/keepalive_timer.hpp"
#include "tcp/transmitter.hpp"

namespace syngate::tcp {

struct TcbConfig {
  Flow flow;
  wire::Seq iss;
  std::uint32_t timestamp_offset = 0;
  Congestion congestion = Congestion::cubic;
  std::chrono::seconds keepalive{};
  Duration handshake_timeout{};
  wire::Marks marks;
};

/// What outlives a connection.
struct FinalState {
  bool time_wait = false;
  bool given_up = false;  ///< It ended on this side alone, so the peer may not know.
  wire::Marks marks;
  wire::Seq irs;
  wire::Seq snd_una;
  wire::Seq snd_nxt;
  wire::Seq rcv_nxt;
  TimestampClock clock{0};
};

class Tcb {
 public:
  Tcb(Context& context, Path& path, Carrier& carrier, const TcbConfig& config);
  Tcb(const Tcb&) = delete;
  Tcb& operator=(const Tcb&) = delete;

  /// Takes effect at once, also in the middle of a segment.
  void set_carrier(Carrier& carrier) { carrier_ = &carrier; }

  // Exactly one of these starts a Tcb. A SYN must have a usable MSS.
  void connect(const ActiveOpen& how);
  void accept_syn(const wire::Segment& syn, const PassiveOpen& how);
  /// The segment that showed the cookie then goes to receive().
  void accept_cookie(const PeerSyn& cookie);

  void receive(const wire::Segment& segment);
  void receive(const wire::IcmpError& error);
  void on_time();
  [[nodiscard]] Instant deadline() const;
  /// Sends what is due. False if more waits for room in the device, or for its turn.
  bool flush();

  /// Has the next flush() send an ACK.
  void ack_now() { receiver_.ack_now(); }
  /// Sends a bare ACK with these options and the timestamps. False if there is no room now.
  bool send_signal(const wire::OptionWriter& options) { return writer().send_signal(options); }
  void set_keepalive(std::chrono::seconds idle) { keepalive_.set_idle(idle, context_.now); }
  /// Has the next flush() send a segment that the peer must answer.
  void probe() { transmitter_.request_probe(); }
  void couple(CongestionControl* control) { sender_.congestion().couple(control); }
  /// Closes, and resets the peer if it may hold state.
  void abort(StreamError error);
  /// Closes, and sends nothing.
  void close(StreamError error) { enter_closed(State::closed, error); }

  [[nodiscard]] bool synchronized() const { return state_ == State::synchronized; }
  [[nodiscard]] bool closed() const { return state_ > State::synchronized; }
  /// Closed, with nothing left to send.
  [[nodiscard]] bool finished() const { return state_ == State::closed; }
  [[nodiscard]] bool ever_synchronized() const { return sender_.snd_una() > syn_position; }
  [[nodiscard]] StreamError error() const { return error_; }
  [[nodiscard]] StreamError soft_error() const { return soft_error_; }
  [[nodiscard]] std::string_view state_name() const;
  [[nodiscard]] FinalState final_state() const;
  [[nodiscard]] Duration user_timeout() const { return uto().value(sender_.rtt().rto()); }

  [[nodiscard]] const Flow& flow() const { return flow_; }
  [[nodiscard]] const Handshake& handshake() const { return handshake_; }
  [[nodiscard]] const Receiver& receiver() const { return receiver_; }
  [[nodiscard]] const Sender& sender() const { return sender_; }
  [[nodiscard]] const Transmitter& transmitter() const { return transmitter_; }

 private:
  enum class State : std::uint8_t { opening, synchronized, rst_due, last_ack_due, closed };

  void receive_in_syn_sent(const wire::Segment& segment);
  void take_syn(const wire::Segment& syn);
  void take_syn_ack(const wire::Segment& segment);
  void take_syn_data_ack(Position ack);
  void synchronize(Position ack, bool timed);

  bool check_sequence(const wire::Segment& segment, Position begin);
  void take_reset(const wire::Segment& segment, Position begin);
  bool check_ack(const Arrival& arrival);
  void take_options(const Arrival& arrival);
  void take_ack(const Arrival& arrival);
  void take_urgent(const wire::Segment& segment, Position seq);
  void take_payload(Position begin, Bytes payload, bool fin);
  void challenge();

  SegmentWriter writer();
  bool send_due();
  bool send_dupacks(SegmentWriter& out);
  void update_mss();

  void on_rto(Position oldest);
  [[nodiscard]] Instant keepalive_at() const;
  void enter_closed(State state, StreamError error);
  /// Our FIN was sent, or waits behind data.
  [[nodiscard]] bool closing() const { return sender_.fin_sent() || carrier_->backlog().ends; }
  [[nodiscard]] UserTimeout& uto() const { return carrier_->streams().user_timeout; }

  Context& context_;
  Path& path_;
  Carrier* carrier_;
  Flow flow_;
  Handshake handshake_;
  Sender sender_;
  Transmitter transmitter_;
  Receiver receiver_;
  TimestampClock clock_;
  UtoAdvertiser advertiser_;
  KeepaliveTimer keepalive_;
  ChallengeAck challenge_ack_;
  Ecn ecn_;
  wire::Marks marks_;
  State state_ = State::opening;
  StreamError error_ = StreamError::none;
  StreamError soft_error_ = StreamError::none;
  bool active_close_ = false;  ///< We had closed when the peer's FIN came.
  bool stalled_ = false;       ///< The last flush left something unsent.
};

}  // namespace syngate::tcp
