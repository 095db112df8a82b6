// The control socket. No client can make it wait: each has a deadline and a bounded backlog.
#pragma once

#include <chrono>
#include <cstddef>
#include <functional>
#include <memory>
#include <string>
#include <string_view>

#include "daemon/reactor.hpp"
#include "sys/fd.hpp"

namespace syngate::daemon {

/// One client's connection, after its request. It closes once its last owner lets go and all that
/// was sent has left.
class Client {
 public:
  virtual ~Client() = default;
  virtual void send(std::string_view text) = 0;
  /// Bytes that the client has not taken yet.
  [[nodiscard]] virtual std::size_t backlog() const = 0;
  /// The descriptor that came with the request, if any.
  virtual sys::Fd take_descriptor() = 0;
  /// Calls back once when the client goes away.
  virtual void on_hangup(Reactor::Task task) = 0;
};

class ControlServer {
 public:
  /// A request that is too long arrives cut, a byte over the limit.
  using Handler = std::function<void(std::string_view request, const std::shared_ptr<Client>&)>;

  /// Clients that have not sent their request yet. One more pushes the oldest out.
  static constexpr std::size_t max_silent_clients = 64;
  /// For sending the request, and for taking each part of the answer.
  static constexpr std::chrono::seconds client_deadline{10};

  /// Replaces a socket that is there, so the caller must hold the folder's lock.
  ControlServer(Reactor& reactor, const std::string& run_dir, Handler handler);
  /// Removes the socket.
  ~ControlServer();

 private:
  class Listener;
  std::unique_ptr<Listener> listener_;
};

}  // namespace syngate::daemon
