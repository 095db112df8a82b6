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

  [[nodiscard]] std::int64_t size() const { return size_; }
  [[nodiscard]] bool in_slow_start() const { return size_ < threshold_; }
  /// RFC 6928.
  static std::int64_t initial(std::int64_t mss) {
    return std::min(10 * mss, std::max<std::int64_t>(2 * mss, 14600));
  }
  /// RFC 3390, for data before the handshake ends.
  static std::int64_t early(std::int64_t mss) {
    return std::min(4 * mss, std::max<std::int64_t>(2 * mss, 4380));
  }
  void set(std::int64_t size) { size_ = size; }
  /// Lets `control`, which must outlive its use, stand in for the chosen algorithm.
  void couple(CongestionControl* control) { coupled_ = control; }

  void note_rtt(Position acked, Position sent, Duration rtt);
  void grow(AckEvent event);
  /// Halves the window for each timeout that the idle time lasted (RFC 5681 4.1).
  void restart_after(Duration idle, Duration timeout, std::int64_t mss);

  /// Lowers the threshold. The window follows it by reduce(), or at once by end_reduction().
  void begin_reduction(std::int64_t flight, std::int64_t mss);
  void reduce(std::int64_t delivered, std::int64_t pipe, std::int64_t mss, bool progress);
  void note_sent(std::int64_t bytes) { reduction_sent_ += bytes; }
  void end_reduction() { size_ = threshold_; }
  void collapse(std::int64_t mss);
  void undo();

 private:
  static constexpr std::int64_t unbounded = std::numeric_limits<std::int64_t>::max();

  CongestionControl& control();

  std::variant<Cubic, NewReno> algorithm_;
  CongestionControl* coupled_ = nullptr;
  HyStart hystart_;
  std::int64_t size_ = 0;
  std::int64_t threshold_ = unbounded;
  double fraction_ = 0;
  std::int64_t prior_size_ = 0;
  std::int64_t prior_threshold_ = 0;
  std::int64_t reduction_flight_ = 1;
  std::int64_t reduction_delivered_ = 0;
  std::int64_t reduction_sent_ = 0;
};

}  // namespace syngate::tcp
