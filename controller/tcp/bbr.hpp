// BBR: paces at the path's measured bandwidth, and keeps about two bandwidth-delay products in
// flight at most. It follows version 1, which does not take random loss for congestion, with the
// names of draft-ietf-ccwg-bbr. docs/internals/tcp.md lists the departures.
//
//   startup -- the pipe is full --> drain -- the queue is gone --> probe_bw
//      ^                                                              ^
//      `---- probe_rtt, from any state once min_rtt is 10 s old ------'
#pragma once

#include "tcp/bbr_filters.hpp"
#include "tcp/pacer.hpp"
#include "tcp/rtt_estimator.hpp"

namespace syngate::tcp {

/// The sender's states, with Linux's names. sender.hpp has their diagram.
enum class CaState : std::uint8_t { open, cwr, recovery, loss };

class Bbr {
 public:
  /// The sender at the time of an event.
  struct Flight {
    Instant now;
    std::int64_t pipe = 0;
    std::int64_t mss = 0;
    const RttEstimator& rtt;
    CaState state = CaState::open;
  };
  struct Ack {
    const Delivery& delivery;
    std::int64_t delivered = 0;
    std::int64_t prior_pipe = 0;
    bool progress = false;  ///< snd_una has moved.
  };

  /// Takes over a first window of `cwnd` bytes, the rest of which is not paced.
  Bbr(std::int64_t cwnd, const Flight& flight);

  [[nodiscard]] std::int64_t cwnd() const { return cwnd_; }
  /// The bottleneck's bandwidth; 0 before the first sample.
  [[nodiscard]] Rate bw() const { return policer_.policed() ? policer_.rate() : max_bw_.best(); }
  Pacer& pacer() { return pacer_; }

  /// Comes before the segment counts in `flight`.
  RateStamp on_send(std::int64_t bytes, const Flight& flight);
  /// There is room in cwnd and nothing to send.
  void on_app_limited(std::int64_t pipe) { sampler_.mark_app_limited(pipe); }
  /// There is room in cwnd, and none in the peer's window.
  void on_window_limited(std::int64_t pipe);
  /// `flight` no longer counts them.
  void on_lost(std::int64_t bytes, const Flight& flight);
  /// The sender has entered `flight.state`, which is not `open`.
  void on_reduction(const Flight& flight);
  /// The sender is back in `open`.
  void on_reduction_end(bool spurious);
  /// Comes after the events above, for the same ACK.
  void on_ack(const Ack& ack, const Flight& flight);

 private:
  enum class State : std::uint8_t { startup, drain, probe_bw, probe_rtt };

  [[nodiscard]] double pacing_gain() const;
  /// Corrects the gain between probes.
  [[nodiscard]] double cruise_gain() const;
  /// `gain` bandwidth-delay products, and what bursts at both ends keep out of the path.
  [[nodiscard]] std::int64_t inflight(double gain, std::int64_t mss) const;
  [[nodiscard]] bool is_congested(const Flight& flight) const;
  void start_round() { next_round_delivered_ = sampler_.delivered(); }
  bool update_round(const RateSample& sample, const Flight& flight);
  void check_full_pipe(const RateSample& sample);
  void enter_probe_bw(Instant now);
  void advance_cycle(const Ack& ack, const Flight& flight);
  void update_min_rtt(const Ack& ack, const Flight& flight);
  void probe_rtt(bool round_start, const Flight& flight);
  void set_pacing_rate(double gain, const Flight& flight);
  void set_cwnd(const Ack& ack, const Flight& flight);

  RateSampler sampler_;
  Pacer pacer_;
  MaxFilter<Rate> max_bw_;
  AckAggregation aggregation_;
  PolicerDetector policer_;
  Duration min_rtt_;  ///< 0: unknown.
  // A queue that shows in the least RTT of a whole round is no burst and no jitter.
  Duration round_min_rtt_ = Duration::max();
  Duration last_round_min_rtt_ = Duration::max();
  Instant min_rtt_stamp_;
  Instant cycle_stamp_;
  Instant probe_rtt_done_stamp_ = never;
  std::int64_t cwnd_;
  std::int64_t prior_cwnd_ = 0;  ///< What recovery or ProbeRTT restores at its end.
  std::int64_t cwr_cwnd_ = 0;    ///< The bound while the sender answers an ECN echo.
  std::int64_t unspent_ = 0;     ///< Delivered bytes by which cwnd has yet to grow.
  std::int64_t lost_ = 0;
  std::int64_t lost_before_round_ = 0;
  std::int64_t next_round_delivered_ = 0;
  std::uint64_t round_count_ = 0;
  double loss_share_ = 0;  ///< Smoothed over the last rounds.
  Rate full_bw_ = 0;
  Rate probed_from_ = 0;  ///< The bandwidth when the last probe began.
  std::uint8_t full_bw_count_ = 0;
  std::uint8_t cycle_index_ = 0;
  State state_ = State::startup;
  bool full_bw_reached_ = false;
  bool newly_lost_ = false;  ///< Since the last ACK.
  bool packet_conservation_ = false;
  bool conserved_ = false;  ///< This recovery has had its round of packet conservation.
  bool probe_rtt_round_done_ = false;
  bool idle_restart_ = false;
};

}  // namespace syngate::tcp
