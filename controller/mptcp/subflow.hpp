// One subflow of an MPTCP connection: the carrier of its Tcb.
//
//   initial                                  (its handshake is the session's)
//   joining --- HMAC in the third ACK -----------------------------> joined     server
//   joining --- HMAC in the SYN-ACK ---> confirming --- any ACK ---> joined     client
//
// The methods are in subflow.cpp (joins, ends), subflow_input.cpp, subflow_output.cpp and
// subflow_fallback.cpp.
#pragma once

#include <optional>

#include "mptcp/keys.hpp"
#include "mptcp/mapping.hpp"
#include "tcp/tcb.hpp"

namespace syngate::mptcp {

using namespace std::chrono_literals;

class Session;

struct SubflowEnds {
  std::uint8_t local_id = 0;
  std::uint8_t remote_id = 0;
  bool local_backup = false;
  bool remote_backup = false;
};

class Subflow final : public tcp::Carrier {
 public:
  enum class Stage : std::uint8_t { initial, joining, confirming, joined };
  /// The scheduler uses only the subflows of the best rank that there is.
  enum class Rank : std::uint8_t { regular, backup, stale, unusable };

  Subflow(Session& session, tcp::Tcb& tcb, Stage stage, SubflowEnds ends);

  [[nodiscard]] tcp::Tcb& tcb() const { return tcb_; }
  [[nodiscard]] const SubflowEnds& ends() const { return ends_; }
  [[nodiscard]] bool backup() const { return ends_.local_backup || ends_.remote_backup; }
  [[nodiscard]] bool is_initial() const { return stage_ == Stage::initial; }
  /// Its handshake, MPTCP's part included, has ended, and it has not closed.
  [[nodiscard]] bool open() const;
  /// It timed out, and has not been heard from since.
  [[nodiscard]] bool stale() const { return stale_; }
  /// Its own window is closed although the connection's is open.
  [[nodiscard]] bool shut_out() const;
  [[nodiscard]] Rank rank() const;
  /// It was open, and has ended by the peer's FIN or reset.
  [[nodiscard]] bool closed_by_peer() const;
  /// It was open, and has ended although neither side's MPTCP chose that.
  [[nodiscard]] bool broken() const;

  void set_nonces(std::uint32_t local, std::uint32_t remote);
  /// Bytes that the SYN and the SYN-ACK carried, which mappings do not count.
  void set_syn_data(std::int64_t sent, std::int64_t received);

  /// Resets this subflow alone.
  void reset(wire::ResetReason reason, StreamError error = StreamError::protocol);
  /// Sends no new data, and then a FIN.
  void retire();
  /// The peer withdrew its address: resets the subflow unless it answers a probe (3.4.2).
  void verify();
  /// Queues what it has in flight for other subflows, each segment once. False if that is nothing.
  bool rescue();
  /// The first stream byte that it may have to send again.
  [[nodiscard]] Offset still_needed() const;
  /// Hands what is buffered to the stream, as plain TCP would have.
  void become_plain();
  /// Data that all subflows have acknowledged has had no DATA_ACK for a retransmission timeout.
  void on_data_ack_overdue();

  bool send_data_fin();
  /// Adds a DATA_ACK where there is room.
  bool send_signal(wire::OptionWriter options);
  void on_time();
  [[nodiscard]] Instant deadline() const { return tcb_.closed() ? never : retry_at_; }

  [[nodiscard]] unsigned data_option_size() const override;
  void write_options(const tcp::Outgoing& outgoing, wire::OptionWriter& out) override;
  void on_syn_ack(const wire::Segment& segment) override;
  bool inspect(const tcp::Arrival& arrival) override;
  void on_reset(const wire::Segment& segment) override;
  bool store(Position begin, Bytes bytes) override;
  void advance(Position next) override;
  void on_fin() override;
  [[nodiscard]] std::size_t pages_held() const override;
  [[nodiscard]] Position acknowledgeable(Position next) const override;
  [[nodiscard]] tcp::Backlog backlog() const override;
  bool take(tcp::SentSegment& segment) override;
  [[nodiscard]] std::pair<const tcp::PageBuffer&, std::int64_t> source_of(
      const tcp::SentSegment& segment) const override;
  void on_acked(Position place) override;
  void on_timeout() override { stale_ = true; }

 private:
  // subflow.cpp
  [[nodiscard]] bool was_open() const;
  [[nodiscard]] Digest own_proof() const;
  [[nodiscard]] bool check_proof(Bytes proof);
  bool inspect_join(const wire::MptcpSignals& signals);
  void complete_join();

  // subflow_input.cpp
  bool inspect_signals(const tcp::Arrival& arrival);
  [[nodiscard]] std::optional<wire::DssMapping> mapping_in(const tcp::Arrival& arrival) const;
  bool take_mapping(const wire::DssMapping& option, const tcp::Arrival& arrival);
  void take_data_fin(Offset place);
  bool pass(Offset place, Bytes bytes, bool moved);
  bool pass_directly(const Mapping& mapping, Position begin, Bytes bytes, bool& kept);
  bool pass_buffered(const Mapping& mapping, Position next);

  // subflow_output.cpp
  void write_syn_option(std::uint8_t flags, wire::OptionWriter& out) const;
  void write_reset_options(wire::OptionWriter& out) const;
  void write_bare_options(wire::OptionWriter& out);
  [[nodiscard]] wire::DssMapping mapping_of(const tcp::SentSegment& segment) const;
  [[nodiscard]] wire::DssMapping mapping_for(Offset data, Position begin,
                                             std::uint16_t length) const;
  [[nodiscard]] wire::DssMapping data_fin_mapping() const;
  bool keep_own_copy(const tcp::SentSegment* next);

  // subflow_fallback.cpp
  bool check_options_survive(const tcp::Arrival& arrival);
  bool check_not_resent(const tcp::Arrival& arrival);
  void give_up(tcp::Counter cause);
  [[nodiscard]] bool ends_farewell(Position ack) const;
  /// After a fallback that the peer may not know of, until it acknowledges data sent since.
  [[nodiscard]] bool leaving_mptcp() const;
  [[nodiscard]] bool peer_may_be_unaware() const;
  bool store_plain(Position begin, Bytes bytes);
  void watch_held_byte();
  void release_held_byte();
  bool inspect_after_fallback(const tcp::Arrival& arrival);
  [[nodiscard]] bool fits_plain_stream(const tcp::Arrival& arrival) const;
  void write_fallback_options(const tcp::Outgoing& outgoing, wire::OptionWriter& out);

  Session& session_;
  tcp::Tcb& tcb_;

  // Received bytes wait here while they are out of order, or their checksum is incomplete.
  tcp::PageBuffer received_;
  MappingQueue mappings_;
  Position passed_ = 1;
  Position highest_received_ = 1;

  // Sent bytes are read from the stream. Those before `own_end_` have a copy here, so that a
  // stalled subflow does not keep the stream from moving on.
  tcp::PageBuffer own_;
  Position own_end_ = 0;
  Position rescued_end_ = 0;

  std::optional<Offset> failed_checksum_;  ///< Where its mapping began.
  Instant retry_at_ = never;
  std::uint32_t local_nonce_ = 0;
  std::uint32_t remote_nonce_ = 0;
  std::uint16_t syn_bytes_sent_ = 0;
  std::uint16_t syn_bytes_received_ = 0;
  SubflowEnds ends_;
  Stage stage_;
  std::uint8_t retries_ = 0;
  std::optional<wire::ResetReason> reset_reason_;
  bool overtakes_first_data_ = false;  ///< Said of the segment that is being sent, or was last.
  bool peer_gave_reason_ = false;
  bool options_proven_ = false;  ///< Its data was acknowledged with a DATA_ACK.
  bool options_missed_ = false;  ///< Since then, the latest acknowledgment had no option.
  bool stale_ = false;
  bool retiring_ = false;
};

}  // namespace syngate::mptcp
