// Decides when a connection may send and what it must send again.
//
//            ECN echo                  loss                  timeout (from any)
//   open ---------------> reducing ------------> recovering ---------------> timed_out
//     ^   `-------------------- loss ---------------'                            |
//     `------- all that was in flight is acknowledged, or the loss was none -----'
#pragma once

#include <optional>
#include <span>

#include "tcp/congestion_window.hpp"
#include "tcp/rack.hpp"
#include "tcp/rtt_estimator.hpp"
#include "tcp/scoreboard.hpp"

namespace syngate::tcp {

struct Acknowledgment {
  Position place = 0;
  std::span<const Range> blocks;
  std::optional<Range> duplicate_block;  ///< D-SACK (RFC 2883).
  std::optional<Instant> echoed;         ///< When the echoed timestamp was sent, in whole ms.
  bool stamped = false;                  ///< It has a timestamp, usable or not.
  bool bare = false;                     ///< No data and no window change (RFC 5681 section 2).
  bool congestion_echo = false;
};

class Sender {
 public:
  Sender(Context& context, Congestion algorithm) : context_(context), window_(algorithm) {}

  [[nodiscard]] Position acked() const { return acked_; }
  [[nodiscard]] Position next() const { return next_; }
  [[nodiscard]] const Scoreboard& board() const { return board_; }
  [[nodiscard]] const RttEstimator& rtt() const { return rtt_; }
  [[nodiscard]] const CongestionWindow& window() const { return window_; }
  [[nodiscard]] unsigned backoff() const { return backoff_; }
  RttEstimator& rtt() { return rtt_; }
  CongestionWindow& window() { return window_; }

  void set_mss(std::int64_t mss) { mss_ = mss; }
  /// The handshake has ended, and everything before `place` is acknowledged. Until then no timer
  /// runs, so data before the handshake's end is sent only once.
  void start(Position place, std::int64_t window, bool sack);

  [[nodiscard]] bool may_send(std::int64_t bytes) const;
  const SentSegment& send(SentSegment segment);
  /// The segment to send again, if there is one and the window has room for it.
  std::optional<std::size_t> due_retransmission();
  const SentSegment& resend(std::size_t index);
  /// A tail loss probe is due: one new segment, or else the last one again.
  [[nodiscard]] bool probe_due() const { return probe_due_; }
  /// The next new data announces a reduction with CWR (RFC 3168 6.1.2).
  bool take_reduction_notice() { return std::exchange(reduced_, false); }

  void on_ack(const Acknowledgment& ack);
  /// Sends all in flight again without taking its loss for congestion.
  void resend_all();
  /// Returns true for a retransmission timeout.
  bool on_time();
  [[nodiscard]] Instant deadline() const { return std::min({timeout_at_, probe_at_, reorder_at_}); }
  void stop();

 private:
  enum class Mode : std::uint8_t { open, reducing, recovering, timed_out };

  /// What it takes to find that a reduction was needless (RFC 3522, RFC 3708).
  struct Doubt {
    Position from = 0;
    Position first_resent = 0;
    Instant first_resent_at = never;
    std::int64_t unreported = 0;
  };

  [[nodiscard]] std::int64_t pipe() const;
  Delivery record(const Acknowledgment& ack);
  void measure(const Acknowledgment& ack, const Delivery& delivery, bool progress);
  bool proves_needless(const Acknowledgment& ack);
  void settle_probe(const Acknowledgment& ack, bool progress);
  std::int64_t count_duplicates(const Acknowledgment& ack, std::int64_t newly_acked);
  void detect_losses();
  void reduce(Mode mode);
  void leave_reduction();
  void note_sent(const SentSegment& segment);
  void arm_timers();
  void arm_probe();
  void time_out();

  Context& context_;
  Scoreboard board_;
  RttEstimator rtt_;
  Rack rack_;
  CongestionWindow window_;
  std::optional<Doubt> doubt_;
  Position acked_ = 0;
  Position next_ = 1;
  Position recovery_end_ = 0;
  Position window_full_until_ = 0;
  Position free_until_ = 0;  ///< Losses before it are not signs of congestion.
  Position probe_end_ = 0;   ///< 0 while no probe is unanswered.
  std::int64_t mss_ = 536;
  std::int64_t duplicates_ = 0;  ///< Without SACK, each stands for a segment that arrived.
  Instant idle_since_ = never;
  Instant timeout_at_ = never;
  Instant probe_at_ = never;
  Instant reorder_at_ = never;
  unsigned backoff_ = 0;
  Mode mode_ = Mode::open;
  bool started_ = false;
  bool sack_ = false;
  bool probe_due_ = false;
  bool probe_was_resent_ = false;
  bool reduced_ = false;
};

}  // namespace syngate::tcp
