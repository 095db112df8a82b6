#include "tcp/bbr.hpp"

namespace syngate::tcp {
namespace {

constexpr double startup_gain = 2.885;  // 2 / ln 2, which doubles the rate each round.
constexpr double probe_bw_cwnd_gain = 2;
constexpr std::array<double, 8> gain_cycle = {1.25, 0.75, 1, 1, 1, 1, 1, 1};
constexpr double pacing_margin = 0.99;
constexpr double standing_queue_gain = 0.96;
constexpr double most_random_loss = 0.06;
constexpr std::int64_t min_pipe_segments = 4;
constexpr std::int64_t startup_loss_segments = 16;
constexpr std::int64_t small_window_segments = 64;
constexpr Duration empty_queue = 500us;
constexpr Duration standing_queue = 2ms;
constexpr Duration min_rtt_lifetime = 10s;
constexpr Duration probe_rtt_duration = 200ms;
constexpr Duration longest_aggregation = 100ms;

}  // namespace

Bbr::Bbr(std::int64_t cwnd, const Flight& flight)
    : sampler_(flight.now),
      pacer_(cwnd - flight.pipe, flight.now),
      min_rtt_(flight.rtt.min_rtt()),
      min_rtt_stamp_(flight.now),
      cwnd_(cwnd) {
  pacer_.set_rate(startup_gain * rate_of(cwnd, flight.rtt.known() ? flight.rtt.srtt() : 1ms));
}

double Bbr::pacing_gain() const {
  switch (state_) {
    case State::startup: return startup_gain;
    case State::drain: return 1 / startup_gain;
    case State::probe_bw: return policer_.policed() ? 1 : gain_cycle[cycle_index_];
    case State::probe_rtt: break;
  }
  return 1;
}

std::int64_t Bbr::inflight(double gain, std::int64_t mss) const {
  return bytes_in(min_rtt_, gain * bw()) + 3 * pacer_.quantum(mss) + mss;
}

RateStamp Bbr::on_send(std::int64_t bytes, const Flight& flight) {
  if (flight.pipe == 0 && sampler_.app_limited()) {  // Section 5.4.
    idle_restart_ = true;
    aggregation_.restart(flight.now);
    if (state_ == State::probe_bw) set_pacing_rate(1, flight);
    if (state_ == State::probe_rtt) probe_rtt(true, flight);
  }
  pacer_.on_sent(bytes);
  return sampler_.stamp(flight.pipe, flight.now);
}

// A queue or heavy loss. On a path with random loss alone one recovery follows another, and packet
// conservation in each would never let the flight grow.
bool Bbr::is_congested(const Flight& flight) const {
  const auto lost = lost_ - lost_before_round_;
  return 2 * flight.rtt.srtt() > 3 * min_rtt_ || (lost > 3 * flight.mss && 10 * lost > flight.pipe);
}

// Below the bandwidth-delay product, samples show the peer's window and not the path.
void Bbr::on_window_limited(std::int64_t pipe) {
  if (pipe <= bytes_in(min_rtt_, 1.25 * bw())) sampler_.mark_app_limited(pipe);
}

// A loss takes its bytes out of the pipe, which must not make room for a burst.
void Bbr::on_lost(std::int64_t bytes, const Flight& flight) {
  if (bytes <= 0) return;
  lost_ += bytes;
  newly_lost_ = true;
  if (flight.state == CaState::recovery && !conserved_ && is_congested(flight)) {
    conserved_ = packet_conservation_ = true;
    cwnd_ = flight.pipe + flight.mss;
    return start_round();
  }
  cwnd_ = std::max(cwnd_ - bytes, std::min(cwnd_, flight.pipe + flight.mss));
}

void Bbr::on_reduction(const Flight& flight) {
  prior_cwnd_ = std::max(prior_cwnd_, cwnd_);
  conserved_ = packet_conservation_ = false;
  if (flight.state == CaState::cwr) {
    // A mark, unlike a loss, is always congestion (3.7). This is CUBIC's response.
    cwnd_ = cwr_cwnd_ = prior_cwnd_ = std::max(flight.pipe * 7 / 10, 2 * flight.mss);
    full_bw_reached_ |= bw() > 0;
  } else if (flight.state == CaState::loss) {
    cwnd_ = flight.mss;
    full_bw_ = 0;
  }
}

void Bbr::on_reduction_end(bool spurious) {
  cwnd_ = std::max(cwnd_, prior_cwnd_);
  if (state_ != State::probe_rtt) prior_cwnd_ = 0;
  packet_conservation_ = false;
  if (!spurious) return;
  full_bw_ = 0;
  policer_.reset();
}

void Bbr::on_ack(const Ack& ack, const Flight& flight) {
  if (min_rtt_ == 0us) min_rtt_ = flight.rtt.min_rtt();
  const auto sample = sampler_.on_ack(ack.delivery, ack.delivered, min_rtt_, flight.now);
  const bool round_start = sample && update_round(*sample, flight);
  if (sample && sample->rate) {
    policer_.on_ack({sampler_.delivered(), lost_, round_count_, flight.now}, newly_lost_,
                    sample->app_limited);
    if (!sample->app_limited || *sample->rate >= max_bw_.best()) {
      max_bw_.update(round_count_, *sample->rate);
    }
    aggregation_.on_ack(ack.delivered, bw(), cwnd_, round_count_, flight.now);
  }
  if (round_start) check_full_pipe(*sample);
  if (state_ == State::probe_bw) advance_cycle(ack, flight);
  if (state_ == State::startup && full_bw_reached_) state_ = State::drain;
  if (state_ == State::drain && flight.pipe <= inflight(1, flight.mss)) enter_probe_bw(flight.now);
  update_min_rtt(ack, flight);
  if (state_ == State::probe_rtt) probe_rtt(round_start, flight);
  set_pacing_rate(pacing_gain(), flight);
  set_cwnd(ack, flight);
  if (ack.delivered > 0) idle_restart_ = false;
  newly_lost_ = false;
}

// A round ends when a segment that was sent after its start is delivered (5.5.1).
bool Bbr::update_round(const RateSample& sample, const Flight& flight) {
  if (sample.prior_delivered < next_round_delivered_) return false;
  // Losses far above any random rate show a full queue, rounds before the bandwidth levels off.
  const auto lost = lost_ - std::exchange(lost_before_round_, lost_);
  const auto delivered = sampler_.delivered() - sample.prior_delivered;
  full_bw_reached_ |=
      bw() > 0 && lost >= startup_loss_segments * flight.mss && 5 * lost > delivered;
  const auto sent = static_cast<double>(std::max<std::int64_t>(delivered + lost, 1));
  loss_share_ += (std::min(static_cast<double>(lost) / sent, most_random_loss) - loss_share_) / 4;
  last_round_min_rtt_ = std::exchange(round_min_rtt_, Duration::max());
  start_round();
  ++round_count_;
  packet_conservation_ = false;
  return true;
}

// The pipe is full after three rounds in which the bandwidth has not grown by a quarter (5.3.1.2).
void Bbr::check_full_pipe(const RateSample& sample) {
  if (full_bw_reached_ || sample.app_limited || !sample.rate) return;
  if (max_bw_.best() >= 1.25 * full_bw_) {
    full_bw_ = max_bw_.best();
    full_bw_count_ = 0;
  } else {
    full_bw_reached_ = ++full_bw_count_ >= 3;
  }
}

// Flows start at different phases, so that they do not probe in step. None starts by draining.
void Bbr::enter_probe_bw(Instant now) {
  state_ = State::probe_bw;
  const auto scatter = static_cast<std::uint64_t>(now.time_since_epoch().count());
  cycle_index_ = static_cast<std::uint8_t>((2 + scatter % 7) % gain_cycle.size());
  cycle_stamp_ = now;
  probed_from_ = bw();
}

// A phase lasts min_rtt. Probing goes on until the extra data is in flight or some is lost, and
// draining ends as soon as the queue is gone.
void Bbr::advance_cycle(const Ack& ack, const Flight& flight) {
  const double gain = pacing_gain();
  bool over = flight.now - cycle_stamp_ > min_rtt_;
  if (gain > 1) over &= newly_lost_ || ack.prior_pipe >= inflight(gain, flight.mss);
  if (gain < 1) over |= ack.prior_pipe <= bytes_in(min_rtt_, bw()) + pacer_.quantum(flight.mss);
  if (!over) return;
  // A probe's result is in two phases later. If the path took nearly all of it, the next follows at
  // once, as in the draft, and not five rounds on.
  const bool grew = cycle_index_ == 2 && bw() >= 1.2 * probed_from_;
  cycle_index_ = grew ? 0 : static_cast<std::uint8_t>((cycle_index_ + 1U) % gain_cycle.size());
  if (cycle_index_ == 0) probed_from_ = bw();
  cycle_stamp_ = flight.now;
}

void Bbr::update_min_rtt(const Ack& ack, const Flight& flight) {
  const bool expired = flight.now > min_rtt_stamp_ + min_rtt_lifetime;
  if (const auto sent_at = ack.delivery.timed_from) {
    const Duration rtt = std::max<Duration>(flight.now - *sent_at, 1us);
    round_min_rtt_ = std::min(round_min_rtt_, rtt);
    // The ACK of a lone segment may have been delayed, so it can only lower the estimate.
    const bool lone = ack.prior_pipe <= flight.mss;
    if (rtt < min_rtt_ || (expired && !lone)) min_rtt_ = rtt;
    if (rtt == min_rtt_ || expired) min_rtt_stamp_ = flight.now;
  }
  if (!expired || idle_restart_ || state_ == State::probe_rtt) return;
  state_ = State::probe_rtt;
  prior_cwnd_ = std::max(prior_cwnd_, cwnd_);
  probe_rtt_done_stamp_ = never;
}

// Holds the flight at four segments for 200 ms and a round, so that the queue empties (5.3.4).
void Bbr::probe_rtt(bool round_start, const Flight& flight) {
  sampler_.mark_app_limited(flight.pipe);
  if (probe_rtt_done_stamp_ == never) {
    if (flight.pipe > min_pipe_segments * flight.mss) return;
    probe_rtt_done_stamp_ = flight.now + probe_rtt_duration;
    probe_rtt_round_done_ = false;
    return start_round();
  }
  probe_rtt_round_done_ |= round_start;
  if (!probe_rtt_round_done_ || flight.now < probe_rtt_done_stamp_) return;
  min_rtt_stamp_ = flight.now;
  cwnd_ = std::max(cwnd_, prior_cwnd_);
  if (flight.state == CaState::open) prior_cwnd_ = 0;
  state_ = State::startup;
  if (full_bw_reached_) enter_probe_bw(flight.now);
}

// The bandwidth counts only what arrives, so without a queue the lost share comes on top. But as a
// maximum it also errs upwards, and the queue that this builds would stand for many cycles.
double Bbr::cruise_gain() const {
  const Duration queue = std::min(round_min_rtt_, last_round_min_rtt_) - min_rtt_;
  return queue < empty_queue      ? 1 / (1 - loss_share_)
         : queue > standing_queue ? standing_queue_gain
                                  : 1;
}

void Bbr::set_pacing_rate(double gain, const Flight& flight) {
  Rate rate = gain * bw() * pacing_margin;
  if (state_ == State::probe_bw && gain == 1 && !policer_.policed()) rate *= cruise_gain();
  if (!full_bw_reached_) {
    // Samples lag the window by a round, which would make Startup slower than slow start.
    // A short reply ends within the first windows, and waits for all that pacing adds to them.
    const std::int64_t windows = cwnd_ <= small_window_segments * flight.mss ? 16 : 2;
    const Rate slow_start = rate_of(windows * cwnd_, flight.rtt.srtt());
    rate = std::max(rate, flight.rtt.known() ? slow_start : pacer_.rate());
  }
  // Samples that span an outage must not leave the sender waiting for minutes.
  pacer_.set_rate(std::max(rate, rate_of(flight.mss, std::max<Duration>(min_rtt_, 100ms))));
}

void Bbr::set_cwnd(const Ack& ack, const Flight& flight) {
  // A duplicate ACK frees room for one segment, and earns no more (RFC 3042 section 2).
  unspent_ += ack.delivered;
  const bool earns = ack.progress || flight.state >= CaState::recovery;
  const auto acked = earns ? std::exchange(unspent_, 0) : 0;
  const auto least = min_pipe_segments * flight.mss;
  if (packet_conservation_) {
    cwnd_ = std::max(cwnd_, flight.pipe + ack.delivered);
  } else if (acked > 0 && full_bw_reached_) {
    const auto extra = std::min(aggregation_.extra_acked(), bytes_in(longest_aggregation, bw()));
    const double gain = state_ == State::drain ? startup_gain : probe_bw_cwnd_gain;
    cwnd_ = std::max(std::min(cwnd_ + acked, inflight(gain, flight.mss) + extra), least);
  } else if (acked > 0) {
    const bool first_window = sampler_.delivered() <= 10 * flight.mss;
    if (first_window || cwnd_ < inflight(startup_gain, flight.mss)) cwnd_ += acked;
    cwnd_ = std::max(cwnd_, least);
  }
  if (flight.state == CaState::cwr) cwnd_ = std::min(cwnd_, cwr_cwnd_);
  if (state_ == State::probe_rtt) cwnd_ = std::min(cwnd_, least);
}

}  // namespace syngate::tcp
