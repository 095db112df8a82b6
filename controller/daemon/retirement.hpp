// The rest of a replaced process's life: it serves its open connections, and reports to the
// daemon that has taken over.
#pragma once

#include <functional>

#include "daemon/channel.hpp"
#include "daemon/node.hpp"
#include "daemon/reactor.hpp"

namespace syngate::daemon {

class Retirement {
 public:
  /// Stops `reactor` once no connection is left, or once the daemon has ended. `channel` must
  /// outlive the workers, since its end tells the daemon that they are done.
  Retirement(Reactor& reactor, Node& node, Channel& channel);

 private:
  /// Returns whether anything is left to serve.
  bool report();
  void look_later(std::chrono::milliseconds delay);

  Reactor& reactor_;
  Node& node_;
  Channel& channel_;
  Json reported_;
  std::chrono::steady_clock::time_point busy_at_ = std::chrono::steady_clock::now();
  Reactor::Subscription readable_;
  Reactor::Subscription timer_;
};

}  // namespace syngate::daemon
