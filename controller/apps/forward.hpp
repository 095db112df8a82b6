// The client side: local programs' sockets, carried over outgoing engine connections.
#pragma once

#include <chrono>
#include <functional>
#include <memory>

#include "apps/backends.hpp"
#include "sys/fd.hpp"

namespace syngate::apps {

/// A listening kernel socket that the workers share.
using ForwardSocket = std::shared_ptr<const sys::Fd>;

/// Binds and listens. Throws sys::Error.
ForwardSocket open_forward_socket(const Endpoint& local);

/// One worker's share of a forward. Its connections outlive it.
class Forwarder {
 public:
  using Connect = std::function<StreamPtr()>;

  /// A zero `idle_timeout` means none. Throws sys::Error.
  Forwarder(const WorkerContext& context, ForwardSocket socket, Connect connect,
            std::chrono::milliseconds idle_timeout);

 private:
  void accept_waiting();

  WorkerContext context_;
  ForwardSocket socket_;
  Connect connect_;
  std::chrono::milliseconds idle_timeout_;
  Watch watch_;
  Timer resume_;
};

/// Hears how a dialled connection ended: `none` once both directions were delivered whole.
using DialDone = std::function<void(StreamError)>;

/// Relays a connected stream socket over `stream`. Calls `done` once, before closing the socket.
void dial(const WorkerContext& context, sys::Fd socket, StreamPtr stream, DialDone done);

}  // namespace syngate::apps
