// Linux's TCP and MPTCP as the peer. Calls block, and throw sys::Error on failure.
#pragma once

#include <linux/tcp.h>

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <string_view>

#include "net/namespace.hpp"
#include "net/wait.hpp"
#include "sys/fd.hpp"

namespace syngate::net {

struct SocketOptions {
  bool fastopen = false;  ///< A client's SYN waits for the first send(), if it has a cookie.
  bool mptcp = false;
  bool reuse_port = false;
  std::string source;                            ///< A client's own address, or address and port.
  int receive_buffer = 0;                        ///< 0: the kernel's choice.
  std::chrono::milliseconds timeout = patience;  ///< For each call; it then fails with ETIMEDOUT.
  bool await_handshake = true;                   ///< False leaves the waiting to the first send().
  std::string signs_with;  ///< The address of a peer with which TCP-MD5 is used.
};

class Socket {
 public:
  /// `to` is "198.18.0.2:80", "[2001:db8::2]:80" or "unix:PATH".
  static Socket connect(const Namespace& from, const std::string& to,
                        const SocketOptions& options = {});
  Socket(sys::Fd fd, std::chrono::milliseconds timeout);

  void send(std::string_view data) const;
  /// Returns `count` bytes, or fewer if the stream ends in order.
  [[nodiscard]] std::string receive(std::size_t count) const;
  /// Returns what one read gives; empty at the end of the stream.
  [[nodiscard]] std::string receive_some() const;
  /// Reads to the orderly end of the stream. A reset throws.
  [[nodiscard]] std::string receive_all() const;
  /// Sends `data` and reads as many bytes back.
  [[nodiscard]] std::string echo(std::string_view data) const;
  void shutdown() const;
  /// Resets the connection, which for MPTCP is MP_FASTCLOSE.
  void reset() const;

  [[nodiscard]] int fd() const { return fd_.get(); }
  [[nodiscard]] std::chrono::milliseconds timeout() const { return timeout_; }
  [[nodiscard]] std::string local() const;
  [[nodiscard]] std::string remote() const;
  void set_option(int level, int name, int value) const;
  [[nodiscard]] int option(int level, int name) const;

  /// Of the first subflow, for MPTCP.
  [[nodiscard]] tcp_info info() const;
  /// The SYN's data was acknowledged by the SYN-ACK.
  [[nodiscard]] bool used_fastopen() const;
  /// The connection is MPTCP and has not fallen back.
  [[nodiscard]] bool is_mptcp() const;
  /// Subflows besides the first.
  [[nodiscard]] unsigned joined_subflows() const;

 private:
  sys::Fd fd_;
  std::chrono::milliseconds timeout_;
};

class Listener {
 public:
  /// `at` is as for Socket::connect. "[::]:80" takes both families.
  Listener(const Namespace& where, const std::string& at, const SocketOptions& options = {});

  [[nodiscard]] Socket accept() const;
  [[nodiscard]] int fd() const { return fd_.get(); }

 private:
  sys::Fd fd_;
  std::chrono::milliseconds timeout_;
};

/// Runs `serve` for each connection on a thread of its own. If that throws, the peer is reset.
class Server {
 public:
  using Handler = std::function<void(Socket&)>;

  Server(const Namespace& where, const std::string& at, Handler serve,
         const SocketOptions& options = {});
  /// Shuts the open connections down and waits for their handlers.
  ~Server();

  [[nodiscard]] std::size_t accepted() const;

 private:
  class Threads;
  std::unique_ptr<Threads> threads_;
};

/// A handler that returns every byte, then the end of the stream.
void serve_echo(Socket& socket);

/// Sends `GET path` with `Connection: close` and returns the whole reply, headers included.
std::string http_get(const Socket& socket, const std::string& path = "/");

}  // namespace syngate::net
