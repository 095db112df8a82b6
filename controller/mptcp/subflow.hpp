// One subflow of an MPTCP connection: the carrier of its Tcb.
//
// It reads and writes the MPTCP options, and judges whether its path still passes them:
//
//   unproven -- data gets a DATA_ACK --> proven <-- any option / an ACK with none --> missed
#pragma once

#include <optional>

#include "mptcp/mp_join.hpp"
#include "mptcp/subflow_receiver.hpp"
#include "mptcp/subflow_sender.hpp"

namespace syngate::mptcp {

using namespace std::chrono_literals;

class Subflow;

/// All that a subflow tells or asks its session.
class SubflowEvents {
 public:
  /// These two are for the first subflow only. False drops the segment.
  virtual void on_initial_syn_ack(Subflow& first, const wire::Segment& segment) = 0;
  virtual bool on_initial_segment(Subflow& first, const tcp::Arrival& arrival) = 0;
  virtual void on_joined(Subflow& subflow) = 0;
  /// The options that concern the whole connection: DATA_ACK, addresses and MP_FASTCLOSE.
  virtual void on_signals(const wire::MptcpSignals& signals, std::int64_t window) = 0;
  virtual void on_fastclose(std::uint64_t key) = 0;
  virtual void on_data_received() = 0;
  virtual void on_data_sent() = 0;
  virtual void on_fin(Subflow& subflow) = 0;
  /// False if the connection can no longer fall back.
  virtual bool fall_back() = 0;
  /// What the scheduler lets this subflow send.
  [[nodiscard]] virtual tcp::Backlog backlog_for(const Subflow& subflow) const = 0;

 protected:
  ~SubflowEvents() = default;
};

class Subflow final : public tcp::Carrier {
 public:
  /// The scheduler uses only the subflows of the best rank that there is.
  enum class Rank : std::uint8_t { regular, backup, stale, unusable };

  /// The first subflow has no `join`.
  Subflow(SubflowEvents& events, const DataLevel& data, Fallback& fallback, tcp::Tcb& tcb,
          SubflowEnds ends, const std::optional<JoinHandshake>& join);

  [[nodiscard]] tcp::Tcb& tcb() const { return tcb_; }
  [[nodiscard]] const SubflowEnds& ends() const { return ends_; }
  [[nodiscard]] bool backup() const { return ends_.local_backup || ends_.remote_backup; }
  [[nodiscard]] bool is_initial() const { return !join_; }
  /// Its handshake, MPTCP's part included, has ended, and it has not closed.
  [[nodiscard]] bool open() const { return was_open() && !tcb_.closed(); }
  /// It timed out, and has not been heard from since.
  [[nodiscard]] bool stale() const { return stale_; }
  /// Its own window is closed although the connection's is open.
  [[nodiscard]] bool window_blocked() const;
  [[nodiscard]] Rank rank() const;
  /// It was open, and has ended by the peer's FIN or reset.
  [[nodiscard]] bool closed_by_peer() const;
  /// It was open, and has ended although neither side's MPTCP chose that.
  [[nodiscard]] bool broken() const;
  /// The first byte of the stream that it may have to retransmit.
  [[nodiscard]] Offset still_needed() const {
    return tcb_.closed() ? Offset::max() : sender_.still_needed();
  }

  /// The peer's SYN has been taken, with any data that it had.
  void on_syn_data() { receiver_.start_at(dss().syn_data().first_received()); }
  /// Resets this subflow alone.
  void reset(wire::ResetReason reason, StreamError error = StreamError::protocol);
  /// A reset that has no reason of its own will carry MP_FASTCLOSE.
  void on_connection_aborted() { fastclose_ = true; }
  /// Sends no new data, and then a FIN.
  void close();
  /// The peer withdrew its address: resets the subflow unless it answers a probe (3.4.2).
  void verify();
  /// Queues what it has in flight for other subflows, each segment once. False if that is nothing.
  bool reinject();
  /// Starts the fallback, which takes over the Tcb and the buffered bytes.
  void become_plain();
  /// Data that all subflows have acknowledged has had no DATA_ACK for a retransmission timeout.
  void on_data_ack_overdue();

  bool send_data_fin();
  /// Adds a DATA_ACK where there is room.
  bool send_signal(wire::OptionWriter options);
  void on_time();
  [[nodiscard]] Instant deadline() const;

  [[nodiscard]] unsigned data_option_size() const override { return max_dss_size; }
  void write_options(const tcp::Outgoing& outgoing, wire::OptionWriter& out) override;
  void on_syn_ack(const wire::Segment& segment) override;
  bool inspect(const tcp::Arrival& arrival) override;
  void on_reset(const wire::Segment& segment) override;
  bool store(Position begin, Bytes bytes) override;
  void advance(Position next) override;
  void on_fin() override { events_.on_fin(*this); }
  [[nodiscard]] std::size_t pages_held() const override {
    return Carrier::pages_held() + receiver_.pages();
  }
  [[nodiscard]] tcp::Backlog backlog() const override {
    return closing_ ? tcp::Backlog{.ends = true} : events_.backlog_for(*this);
  }
  bool take(tcp::SentSegment& segment) override;
  void gather(const tcp::SentSegment& segment, tcp::Payload& payload) const override {
    if (!sender_.gather_copy(segment, payload)) Carrier::gather(segment, payload);
  }
  /// They share one mapping. Until the path has proven that it passes options, each has its own,
  /// as a fallback needs.
  [[nodiscard]] bool allows_large_sends() const override {
    return options_ == Options::proven && !data_.sender.reinjecting();
  }
  void on_acked(Position snd_una) override;
  void on_rto() override { stale_ = true; }

 private:
  enum class Options : std::uint8_t { unproven, proven, missed };

  [[nodiscard]] DssCodec dss() const { return {data_, is_initial()}; }
  [[nodiscard]] bool in_join(JoinHandshake::State state) const {
    return join_ && join_->state() == state;
  }
  [[nodiscard]] bool was_open() const;
  void refuse(tcp::Counter cause, wire::ResetReason reason = wire::ResetReason::protocol_error);
  void fall_back_or_reset(tcp::Counter cause);
  bool finish_join(const wire::MptcpSignals& signals);
  bool check_options_survive(const tcp::Arrival& arrival);
  bool take_signals(const tcp::Arrival& arrival);
  bool take_mapping(const tcp::Arrival& arrival);
  std::optional<wire::Dsn> data_ack();
  void write_syn_option(bool syn_ack, wire::OptionWriter& out) const;
  void write_reset_options(wire::OptionWriter& out) const;
  void write_bare_options(wire::OptionWriter& out);

  SubflowEvents& events_;
  const DataLevel& data_;
  Fallback& fallback_;
  tcp::Tcb& tcb_;
  SubflowReceiver receiver_;
  SubflowSender sender_;
  std::optional<JoinHandshake> join_;
  Instant verify_until_ = never;
  SubflowEnds ends_;
  std::optional<wire::ResetReason> reset_reason_;
  Options options_ = Options::unproven;
  bool stale_ = false;
  bool closing_ = false;
  bool fastclose_ = false;
  bool peer_gave_reason_ = false;
};

}  // namespace syngate::mptcp
