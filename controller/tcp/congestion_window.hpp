// The congestion window: slow start, avoidance by the chosen algorithm, and proportional rate
// reduction (RFC 6937).
#pragma once

#include <limits>
#include <variant>

#include "syngate/options.hpp"
#include "tcp/congestion.hpp"
#include "tcp/hystart.hpp"

namespace syngate::tcp {

class CongestionWindow {
 public:
  explicit CongestionWindow(Congestion algorithm);

  [[nodiscard]] std::int64_t cwnd() const { return cwnd_; }
  [[nodiscard]] bool in_slow_start() const { return cwnd_ < ssthresh_; }
  /// RFC 6928.
  static std::int64_t initial(std::int64_t mss) {
    return std::min(10 * mss, std::max<std::int64_t>(2 * mss, 14600));
  }
  /// RFC 3390, for data before the handshake ends.
  static std::int64_t early(std::int64_t mss) {
    return std::min(4 * mss, std::max<std::int64_t>(2 * mss, 4380));
  }
  void set_cwnd(std::int64_t cwnd) { cwnd_ = cwnd; }
  /// Lets `control`, which must outlive its use, stand in for the chosen algorithm.
  void couple(CongestionControl* control) { coupled_ = control; }

  void note_rtt(Position snd_una, Position snd_nxt, Duration rtt);
  void grow(AckEvent event);
  /// Halves cwnd for each RTO that the idle time lasted (RFC 5681 4.1).
  void restart_after(Duration idle, Duration rto, std::int64_t mss);

  /// Lowers ssthresh. cwnd follows it step by step in reduce(), or at once by end_reduction().
  void begin_reduction(std::int64_t flight, std::int64_t mss);
  void reduce(std::int64_t delivered, std::int64_t pipe, std::int64_t mss, bool progress);
  void note_sent(std::int64_t bytes) { prr_out_ += bytes; }
  void end_reduction() { cwnd_ = ssthresh_; }
  void on_rto(std::int64_t mss);
  void undo();

 private:
  static constexpr std::int64_t infinite_ssthresh = std::numeric_limits<std::int64_t>::max();

  CongestionControl& control();

  std::variant<Cubic, NewReno> algorithm_;
  CongestionControl* coupled_ = nullptr;
  HyStart hystart_;
  std::int64_t cwnd_ = 0;
  std::int64_t ssthresh_ = infinite_ssthresh;
  double fraction_ = 0;
  std::int64_t prior_cwnd_ = 0;
  std::int64_t prior_ssthresh_ = 0;
  std::int64_t recover_fs_ = 1;
  std::int64_t prr_delivered_ = 0;
  std::int64_t prr_out_ = 0;
};

}  // namespace syngate::tcp
