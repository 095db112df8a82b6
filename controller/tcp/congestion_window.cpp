#include "tcp/congestion_window.hpp"

namespace syngate::tcp {

CongestionWindow::CongestionWindow(Congestion algorithm) {
  if (algorithm == Congestion::newreno) algorithm_.emplace<NewReno>();
}

CongestionControl& CongestionWindow::control() {
  if (coupled_ != nullptr) return *coupled_;
  return std::visit([](auto& chosen) -> CongestionControl& { return chosen; }, algorithm_);
}

void CongestionWindow::note_rtt(Position acked, Position sent, Duration rtt) {
  if (threshold_ == unbounded && !hystart_.on_ack(acked, sent, rtt)) threshold_ = size_;
}

void CongestionWindow::grow(AckEvent event) {
  if (in_slow_start()) {
    const auto step = std::min(event.acked, threshold_ - size_);
    size_ += threshold_ == unbounded && hystart_.cautious() ? step / 4 : step;
    event.acked -= step;
    if (event.acked == 0) return;
  }
  event.window = size_;
  fraction_ += control().on_ack(event);
  const auto whole = static_cast<std::int64_t>(fraction_);
  size_ += whole;
  fraction_ -= static_cast<double>(whole);
}

void CongestionWindow::restart_after(Duration idle, Duration timeout, std::int64_t mss) {
  if (idle <= timeout || size_ <= initial(mss)) return;
  threshold_ = std::max(threshold_, size_ - size_ / 4);
  size_ = std::max(size_ >> std::min<std::int64_t>(idle / timeout, 31), initial(mss));
  control().on_timeout();
}

void CongestionWindow::begin_reduction(std::int64_t flight, std::int64_t mss) {
  prior_size_ = size_;
  prior_threshold_ = threshold_;
  threshold_ = std::max(control().on_congestion(size_, mss), 2 * mss);
  reduction_flight_ = std::max<std::int64_t>(flight, 1);
  reduction_delivered_ = reduction_sent_ = 0;
}

void CongestionWindow::reduce(std::int64_t delivered, std::int64_t pipe, std::int64_t mss,
                              bool progress) {
  reduction_delivered_ += delivered;
  std::int64_t allowed = 0;
  if (pipe > threshold_) {
    const double share = static_cast<double>(threshold_) / static_cast<double>(reduction_flight_);
    allowed = static_cast<std::int64_t>(static_cast<double>(reduction_delivered_) * share) -
              reduction_sent_;
  } else {
    const auto earned = std::max(reduction_delivered_ - reduction_sent_, delivered);
    allowed = std::min(threshold_ - pipe, earned + (progress ? mss : 0));
  }
  size_ = pipe + std::max(allowed, reduction_sent_ == 0 ? mss : 0);
}

void CongestionWindow::collapse(std::int64_t mss) {
  size_ = mss;
  control().on_timeout();
}

void CongestionWindow::undo() {
  size_ = std::max(size_, prior_size_);
  threshold_ = std::max(threshold_, prior_threshold_);
  control().on_undo();
}

}  // namespace syngate::tcp
