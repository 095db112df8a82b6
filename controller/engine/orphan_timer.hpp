// Bounds how long a connection lives on after its application has dropped it. Otherwise a peer that
// takes no data, or never ends its side, would hold the memory for ever.
#pragma once

#include <utility>

#include "tcp/send_stream.hpp"

namespace syngate::engine {

class OrphanTimer {
 public:
  [[nodiscard]] Instant deadline() const { return due_at_; }
  /// Starts it, and starts it again whenever the peer has acknowledged more.
  void update(const tcp::SendStream& out, Duration user_timeout, Instant now) {
    const tcp::Offset acked = out.acked() + out.delivered();
    if (std::exchange(acked_, acked) == acked && due_at_ != never) return;
    due_at_ = now + (out.delivered() ? fin_timeout : user_timeout);
  }
  void stop() { due_at_ = never; }

 private:
  /// The wait for the peer's FIN once ours is acknowledged, as Linux's tcp_fin_timeout.
  static constexpr Duration fin_timeout = std::chrono::seconds(60);

  Instant due_at_ = never;
  tcp::Offset acked_;
};

}  // namespace syngate::engine
