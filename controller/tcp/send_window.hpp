// The window that the peer has advertised (RFC 9293 3.3.1 and 3.10.7.4).
#pragma once

#include <algorithm>

#include "tcp/carrier.hpp"

namespace syngate::tcp {

class SendWindow {
 public:
  [[nodiscard]] std::int64_t size() const { return snd_wnd_; }
  /// MAX.SND.WND of RFC 5961.
  [[nodiscard]] std::int64_t max_size() const { return max_snd_wnd_; }

  /// Takes the window of the peer's SYN.
  void open(std::int64_t window) { max_snd_wnd_ = snd_wnd_ = window; }
  /// Ignores a segment older than the last update. `snd_una` stands in for SND.WL2.
  void update(const Arrival& arrival, Position snd_una) {
    if (arrival.ack < snd_una || (arrival.ack == snd_una && arrival.begin < snd_wl1_)) return;
    // Of two bare ACKs with the same numbers, the one with the smaller window is the older.
    const bool same_numbers = arrival.ack == snd_una && arrival.begin == snd_wl1_;
    if (same_numbers && arrival.window < snd_wnd_ && arrival.window != 0) return;
    snd_wl1_ = arrival.begin;
    snd_wnd_ = arrival.window;
    max_snd_wnd_ = std::max(max_snd_wnd_, snd_wnd_);
  }

 private:
  Position snd_wl1_;
  std::int64_t snd_wnd_ = 0;
  std::int64_t max_snd_wnd_ = 0;
};

}  // namespace syngate::tcp
