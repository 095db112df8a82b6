// The new process's side of a replacement. hand_over.hpp shows the messages.
#pragma once

#include <memory>

#include "config/config.hpp"
#include "daemon/channel.hpp"
#include "daemon/retirees.hpp"

namespace syngate::daemon {

/// Until switch_over() returns, a failure or this object's end leaves the running daemon serving.
/// Failures throw sys::Error, or config::Error for a file that the hand-over cannot apply.
class TakeOver {
 public:
  /// `channel` has the running daemon at its other end, which has been asked for its offer.
  TakeOver(Channel channel, const config::Config& config);

  [[nodiscard]] const Json& offer() const { return offer_.body; }
  /// Empty if the offer has none of that name.
  sys::Fd take(const std::string& name) { return sys::take(inheritance_->descriptors, name); }
  [[nodiscard]] const std::shared_ptr<dataplane::Inheritance>& inheritance() const {
    return inheritance_;
  }

  /// Has the running daemon leave the receive queues to this one's workers.
  void claim_queues();
  /// Swaps the gate, and retires the running daemon.
  void switch_over(Node& node, Retirees& retirees);

 private:
  Message expect(std::string_view type);
  Message ask(const char* question, std::string_view answer);

  Channel channel_;
  Message offer_;
  std::shared_ptr<dataplane::Inheritance> inheritance_;
};

}  // namespace syngate::daemon
