#include <algorithm>
#include <cmath>

#include "tcp/congestion.hpp"

namespace syngate::tcp {
namespace {

constexpr double cubic_c = 0.4;
constexpr double cubic_beta = 0.7;
constexpr double cubic_alpha = 3 * (1 - cubic_beta) / (1 + cubic_beta);

}  // namespace

double Cubic::on_ack(const AckEvent& event) {
  const auto mss = static_cast<double>(event.mss);
  const double cwnd = static_cast<double>(event.cwnd) / mss;
  const double acked = static_cast<double>(event.acked) / mss;
  if (epoch_ == never) {
    epoch_ = event.now;
    w_est_ = cwnd;
    w_max_ = std::max(w_max_, cwnd);
    k_ = std::cbrt((w_max_ - cwnd) / cubic_c);
  } else if (const auto pause = event.now - grown_at_; pause > 2 * event.srtt) {
    epoch_ += pause - event.srtt;  // Time in which the window was not used does not count (5.8).
  }
  grown_at_ = event.now;
  const double t = std::chrono::duration<double>(event.now - epoch_ + event.srtt).count() - k_;
  const double target = std::clamp(cubic_c * t * t * t + w_max_, cwnd, 1.5 * cwnd);
  w_est_ += (w_est_ < w_prior_ ? cubic_alpha : 1.0) * acked / cwnd;  // Section 4.3.
  return std::max((target - cwnd) * acked / cwnd, w_est_ - cwnd) * mss;
}

std::int64_t Cubic::on_congestion(std::int64_t cwnd, std::int64_t mss) {
  w_prior_ = static_cast<double>(cwnd) / static_cast<double>(mss);
  w_max_before_ = w_max_;
  w_max_ = w_prior_ < w_max_ ? w_prior_ * (1 + cubic_beta) / 2 : w_prior_;  // Section 4.7.
  epoch_ = never;
  return std::llround(static_cast<double>(cwnd) * cubic_beta);
}

void Cubic::on_timeout() {
  w_max_ = 0;  // Section 4.8: the curve starts anew from where slow start ends.
  epoch_ = never;
}

void Cubic::on_undo() {
  w_max_ = w_max_before_;
  epoch_ = never;
}

}  // namespace syngate::tcp
