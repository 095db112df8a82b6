#include "tcp/congestion_window.hpp"

namespace syngate::tcp {

CongestionWindow::CongestionWindow(Congestion algorithm) {
  if (algorithm == Congestion::newreno) algorithm_.emplace<NewReno>();
}

CongestionControl& CongestionWindow::control() {
  if (coupled_ != nullptr) return *coupled_;
  return std::visit([](auto& chosen) -> CongestionControl& { return chosen; }, algorithm_);
}

void CongestionWindow::note_rtt(Position snd_una, Position snd_nxt, Duration rtt) {
  if (ssthresh_ == infinite_ssthresh && !hystart_.on_ack(snd_una, snd_nxt, rtt)) ssthresh_ = cwnd_;
}

void CongestionWindow::grow(AckEvent event) {
  if (in_slow_start()) {
    const auto step = std::min(event.acked, ssthresh_ - cwnd_);
    cwnd_ += ssthresh_ == infinite_ssthresh && hystart_.in_css() ? step / 4 : step;
    event.acked -= step;
    if (event.acked == 0) return;
  }
  event.cwnd = cwnd_;
  fraction_ += control().on_ack(event);
  const auto whole = static_cast<std::int64_t>(fraction_);
  cwnd_ += whole;
  fraction_ -= static_cast<double>(whole);
}

void CongestionWindow::restart_after(Duration idle, Duration rto, std::int64_t mss) {
  if (idle <= rto || cwnd_ <= initial(mss)) return;
  ssthresh_ = std::max(ssthresh_, cwnd_ - cwnd_ / 4);
  cwnd_ = std::max(cwnd_ >> std::min<std::int64_t>(idle / rto, 31), initial(mss));
  control().on_timeout();
}

void CongestionWindow::begin_reduction(std::int64_t flight, std::int64_t mss) {
  prior_cwnd_ = cwnd_;
  prior_ssthresh_ = ssthresh_;
  ssthresh_ = std::max(control().on_congestion(cwnd_, mss), 2 * mss);
  recover_fs_ = std::max<std::int64_t>(flight, 1);
  prr_delivered_ = prr_out_ = 0;
}

void CongestionWindow::reduce(std::int64_t delivered, std::int64_t pipe, std::int64_t mss,
                              bool progress) {
  prr_delivered_ += delivered;
  std::int64_t sndcnt = 0;
  if (pipe > ssthresh_) {
    const double share = static_cast<double>(ssthresh_) / static_cast<double>(recover_fs_);
    sndcnt = static_cast<std::int64_t>(static_cast<double>(prr_delivered_) * share) - prr_out_;
  } else {
    const auto earned = std::max(prr_delivered_ - prr_out_, delivered);
    sndcnt = std::min(ssthresh_ - pipe, earned + (progress ? mss : 0));
  }
  cwnd_ = pipe + std::max(sndcnt, prr_out_ == 0 ? mss : 0);
}

void CongestionWindow::on_rto(std::int64_t mss) {
  cwnd_ = mss;
  control().on_timeout();
}

void CongestionWindow::undo() {
  cwnd_ = std::max(cwnd_, prior_cwnd_);
  ssthresh_ = std::max(ssthresh_, prior_ssthresh_);
  control().on_undo();
}

}  // namespace syngate::tcp
