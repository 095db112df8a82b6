// The running daemon's side of a replacement. take_over.hpp has the other.
//
//   new process                                  this one
//   `replace`, with a channel   ------------->
//                               <-------------   "offer": maps, links, sockets, live settings
//   loads its gate; "loaded"    ------------->   closes its AF_XDP sockets, and serves by rings
//                               <-------------   "yielded"
//   starts its workers; "ready" ------------->
//                               <-------------   "state": the stateless mode, the retired processes
//   swaps the gate; "switched"  ------------->   retires
//                               <-------------   "retired": the state again, with the last counts
//
// Until "switched" arrives, any failure has this process put its own gate back and serve on.
#pragma once

#include <sys/types.h>

#include <functional>

#include "daemon/channel.hpp"
#include "daemon/retirees.hpp"

namespace syngate::daemon {

/// For each step of either side.
inline constexpr std::chrono::seconds hand_over_patience{120};

class HandOver {
 public:
  /// One of the two is called once, and may destroy this.
  struct Endings {
    std::function<void(Channel, pid_t)> retired;
    std::function<void()> given_up;
  };

  /// Sends the offer, to which `more` and `descriptors` add the daemon's own. Throws sys::Error.
  HandOver(Reactor& reactor, Node& node, Retirees& retirees, Channel channel, Json more,
           sys::LentDescriptors descriptors, Endings endings);

  /// Serves on. `why` goes to the log and to the new process.
  void give_up(const std::string& why);

 private:
  enum class Step : std::uint8_t { offered, yielded, switching };

  void on_readable();
  /// False once it has ended.
  bool answer(const std::string& type);
  void send(const char* type, Json body = Json::object(),
            const sys::LentDescriptors& descriptors = {});
  [[nodiscard]] Json state() const;

  Reactor& reactor_;
  Node& node_;
  Retirees& retirees_;
  Channel channel_;
  Endings endings_;
  pid_t successor_;
  std::uint32_t generation_;
  Step step_ = Step::offered;
  Reactor::Subscription readable_;
  Reactor::Subscription deadline_;
};

}  // namespace syngate::daemon
