// Takes one request from each client of a socket. No client can make it wait.
#pragma once

#include <chrono>
#include <cstddef>
#include <functional>
#include <memory>
#include <string_view>
#include <vector>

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
  /// False as soon as the client has gone, which may be before on_hangup() tells.
  virtual bool present() = 0;
  /// The descriptor that came with the request, if any.
  virtual sys::Fd take_descriptor() = 0;
  /// Calls back once when the client goes away.
  virtual void on_hangup(Reactor::Task task) = 0;
};

class RequestServer {
 public:
  using Handler = std::function<void(std::string_view request, const std::shared_ptr<Client>&)>;

  struct Protocol {
    std::string_view end;  ///< What ends a request.
    /// A longer request reaches the handler cut, a byte over this.
    std::size_t longest = 0;
    bool root_only = false;  ///< Of a Unix socket. This process's own user counts as root.
    /// For sending the request, and for taking each part of the answer.
    std::chrono::milliseconds deadline{10'000};
    Handler handler;
  };

  /// Clients that have yet to ask, or to take their answer. One more evicts the oldest.
  static constexpr std::size_t max_slow_clients = 64;

  /// `socket` listens and does not block.
  RequestServer(Reactor& reactor, std::shared_ptr<const sys::Fd> socket, Protocol protocol);
  /// Closes the connections whose request has not come.
  ~RequestServer();

  [[nodiscard]] int socket() const { return socket_->get(); }
  /// Lets go of the socket, which another process serves. Accepted clients are still answered.
  void stop_listening();

 private:
  class Connection;
  struct Spare;

  void watch();
  void accept_one();
  void make_room();

  Reactor& reactor_;
  std::shared_ptr<const sys::Fd> socket_;
  Protocol protocol_;
  std::shared_ptr<Spare> spare_;
  Reactor::Subscription waiting_;
  std::vector<std::weak_ptr<Connection>> connections_;
};

}  // namespace syngate::daemon
