// Congestion avoidance. An algorithm is told of events and answers with a window, in bytes.
// Slow start and the pace of recovery are the same for all, and are CongestionWindow's.
#pragma once

#include <cstdint>

#include "tcp/context.hpp"

namespace syngate::tcp {

struct AckEvent {
  std::int64_t acked = 0;
  std::int64_t cwnd = 0;
  std::int64_t mss = 0;
  Duration srtt{};
  Instant now;
};

class CongestionControl {
 public:
  virtual ~CongestionControl() = default;
  /// By how many bytes the window grows. Fractions add up. Called only while the window is what
  /// limits the sender.
  virtual double on_ack(const AckEvent& event) = 0;
  /// The new ssthresh after a loss or an ECN echo.
  virtual std::int64_t on_congestion(std::int64_t cwnd, std::int64_t mss) = 0;
  virtual void on_timeout() {}
  /// The last congestion event was spurious.
  virtual void on_undo() {}
};

/// RFC 5681 section 3.1.
class NewReno : public CongestionControl {
 public:
  double on_ack(const AckEvent& event) override {
    return static_cast<double>(event.acked * event.mss) / static_cast<double>(event.cwnd);
  }
  std::int64_t on_congestion(std::int64_t cwnd, std::int64_t /*mss*/) override { return cwnd / 2; }
};

/// RFC 9438.
class Cubic final : public CongestionControl {
 public:
  double on_ack(const AckEvent& event) override;
  std::int64_t on_congestion(std::int64_t cwnd, std::int64_t mss) override;
  void on_timeout() override;
  void on_undo() override;

 private:
  // Windows are in segments and times in seconds, as in the RFC.
  Instant epoch_ = never;
  Instant grown_at_;
  double w_max_ = 0;
  double w_max_before_ = 0;
  double w_prior_ = 0;
  double w_est_ = 0;
  double k_ = 0;
};

}  // namespace syngate::tcp
