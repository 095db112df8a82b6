#include <poll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

#include <array>
#include <atomic>
#include <list>
#include <mutex>
#include <optional>
#include <thread>

#include "net/socket.hpp"

namespace syngate::net {

class Server::Threads {
 public:
  Threads(Listener listener, Handler serve)
      : listener_(std::move(listener)), serve_(std::move(serve)), acceptor_([this] { accept(); }) {}
  ~Threads() {
    ::eventfd_write(stop_.get(), 1);
    acceptor_.join();
    {
      const std::scoped_lock lock(mutex_);
      for (const Connection& connection : connections_) {
        if (connection.socket) ::shutdown(connection.socket->fd(), SHUT_RDWR);
      }
    }
    connections_.clear();
  }

  [[nodiscard]] std::size_t accepted() const { return accepted_; }

 private:
  struct Connection {
    std::optional<Socket> socket;  ///< Empty once served.
    std::jthread thread;
  };

  void accept() {
    std::array<pollfd, 2> events{{{listener_.fd(), POLLIN, 0}, {stop_.get(), POLLIN, 0}}};
    while (::poll(events.data(), events.size(), -1) > 0 && events[1].revents == 0) {
      std::optional<Socket> socket;
      try {
        socket = listener_.accept();
      } catch (const sys::Error&) {
        continue;
      }
      ++accepted_;
      const std::scoped_lock lock(mutex_);
      connections_.remove_if([](const Connection& connection) { return !connection.socket; });
      Connection& connection = connections_.emplace_back(Connection{std::move(socket)});
      connection.thread = std::jthread([this, &connection] { serve(connection); });
    }
  }

  void serve(Connection& connection) {
    try {
      serve_(*connection.socket);
    } catch (const std::exception&) {
      connection.socket->reset();
    }
    const std::scoped_lock lock(mutex_);
    connection.socket.reset();
  }

  Listener listener_;
  Handler serve_;
  sys::Fd stop_{::eventfd(0, EFD_CLOEXEC)};
  std::atomic<std::size_t> accepted_ = 0;
  std::mutex mutex_;
  std::list<Connection> connections_;
  std::thread acceptor_;
};

Server::Server(const Namespace& where, const std::string& at, Handler serve,
               const SocketOptions& options)
    : threads_(std::make_unique<Threads>(Listener(where, at, options), std::move(serve))) {}

Server::~Server() = default;

std::size_t Server::accepted() const { return threads_->accepted(); }

void serve_echo(Socket& socket) {
  for (std::string data; !(data = socket.receive_some()).empty();) socket.send(data);
}

}  // namespace syngate::net
