// ACKs in answer to segments that were refused (RFC 5961 section 7), and to the peer's probes.
//
// Each connection may send 10 a second. A limit shared among connections would be a side channel
// (CVE-2016-5696).
#pragma once

#include <algorithm>

#include "tcp/context.hpp"

namespace syngate::tcp {

class ChallengeAck {
 public:
  /// False if one is due already, or the limit is reached.
  bool request(Instant now) {
    if (due_ || paid_until_ > now + 900ms) return false;
    paid_until_ = std::max(paid_until_, now) + 100ms;
    due_ = true;
    return true;
  }
  [[nodiscard]] bool due() const { return due_; }
  void on_sent() { due_ = false; }

 private:
  Instant paid_until_ = Instant::min();
  bool due_ = false;
};

}  // namespace syngate::tcp
