// Carries a connection that has fallen back from MPTCP to plain TCP (RFC 8684 3.7).
//
// A peer that may count on MPTCP is told, with MP_FAIL and the infinite mapping, until it
// acknowledges data that was sent without a mapping. Its answers move it through these states:
//
//   silent --- MP_FAIL ---> failed --- the infinite mapping ---> followed
//      `------------------- the infinite mapping ------------------^
//
// Until it has followed, what it sends is checked, since TCP would misread some of MPTCP.
#pragma once

#include "mptcp/dss.hpp"
#include "mptcp/resend_guard.hpp"

namespace syngate::mptcp {

class FallbackCarrier final : public tcp::Carrier {
 public:
  /// See Fallback::start().
  FallbackCarrier(const DataLevel& data, tcp::Tcb& tcb, const tcp::Carrier& subflow,
                  Position passed, const ResendGuard& guard, bool must_announce);

  /// Gives the stream bytes that the subflow had buffered.
  void adopt(Position begin, Bytes bytes);
  /// Brings the streams up to what the Tcb has received and has had acknowledged.
  void catch_up();
  void on_signals(const wire::MptcpSignals& signals);
  void on_time();
  [[nodiscard]] Instant deadline() const { return tcb_.closed() ? never : release_at_; }

  [[nodiscard]] unsigned data_option_size() const override {
    return announcing() ? max_dss_size : 0;
  }
  void write_options(const tcp::Outgoing& outgoing, wire::OptionWriter& out) override;
  bool inspect(const tcp::Arrival& arrival) override;
  bool store(Position begin, Bytes bytes) override;
  void advance(Position next) override;
  [[nodiscard]] Position acknowledgeable(Position next) const override;
  void gather(const tcp::SentSegment& segment, tcp::Payload& payload) const override {
    subflow_.gather(segment, payload);
  }
  [[nodiscard]] bool allows_large_sends() const override {
    return !announcing() && tcb_.sender().snd_una() > tcp::first_position;
  }

 private:
  enum class Peer : std::uint8_t { silent, failed, followed };

  /// How things stood at the fallback.
  struct Announcement {
    Position plain_from;     ///< Our first byte without a mapping.
    Position last_ack_sent;  ///< On the subflow.
    Offset rcv_adv;          ///< The right edge of the window that the peer had.
    Offset data_acked;       ///< How far our data had its DATA_ACK.
    wire::Dsn failed_at;     ///< For MP_FAIL.
    bool peer_had_no_cause;  ///< Nothing that we had sent could have made the peer fall back.
  };

  [[nodiscard]] bool ends_announcement(Position ack) const;
  [[nodiscard]] bool announcing() const { return !ends_announcement(tcb_.sender().snd_una()); }
  [[nodiscard]] bool peer_may_be_unaware() const;
  [[nodiscard]] bool fits_plain_stream(const tcp::Arrival& arrival) const;
  void infer_origin(const wire::MptcpSignals& signals);
  void reset();

  const DataLevel& data_;
  DssCodec dss_;
  tcp::Tcb& tcb_;
  const tcp::Carrier& subflow_;
  ResendGuard guard_;
  std::optional<Announcement> announcement_;  ///< Empty if the peer cannot be counting on MPTCP.
  Position passed_;
  Position released_;  ///< rcv_nxt when a held ACK was last given up.
  Instant release_at_ = never;
  Peer peer_ = Peer::silent;
  bool mp_fail_echo_due_ = false;
  bool overtakes_first_data_ = false;  ///< Said of the segment that is being sent, or was last.
};

}  // namespace syngate::mptcp
