#include "daemon/request_server.hpp"

#include <fcntl.h>
#include <poll.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <string>
#include <utility>

namespace syngate::daemon {
namespace {

bool is_trusted(int socket) {
  ucred peer{};
  socklen_t size = sizeof peer;
  return getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0 &&
         (peer.uid == 0 || peer.uid == geteuid());
}

}  // namespace

/// A descriptor in reserve, so that the operator can look while relayed connections have taken all
/// others.
struct RequestServer::Spare {
  int listener;
  sys::Fd held;

  void renew() {
    if (!held) held.reset(::fcntl(listener, F_DUPFD_CLOEXEC, 0));
  }
  /// Closes a client's socket. Its number becomes the reserve if there is none, with no moment in
  /// which a worker could take it.
  void retire(sys::Fd socket) {
    if (!held && ::dup3(listener, socket.get(), O_CLOEXEC) >= 0) held = std::move(socket);
  }
};

class RequestServer::Connection final : public Client,
                                        public std::enable_shared_from_this<Connection> {
 public:
  Connection(Reactor& reactor, sys::Fd socket, const Protocol& protocol, std::weak_ptr<Spare> spare)
      : reactor_(reactor),
        socket_(std::move(socket)),
        watch_(reactor.loop(), [this](unsigned events) { on_ready(events); }),
        protocol_(protocol),
        patience_(protocol.deadline),
        spare_(std::move(spare)) {}
  ~Connection() override { close_socket(); }

  void start() {
    // If epoll has no room for this client, that is no reason to end the daemon.
    if (!watch()) return close();
    await_client();
    receive();
  }
  [[nodiscard]] bool silent() const { return socket_ && !asked_; }

  void close() {
    close_socket();
    stop_waiting();
    output_.clear();
    written_ = 0;
    if (on_hangup_) reactor_.post(std::exchange(on_hangup_, {}));
  }

  void send(std::string_view text) override {
    if (!socket_) return;
    const bool waiting = backlog() > 0;
    output_ += text;
    if (!waiting) flush();
  }
  [[nodiscard]] std::size_t backlog() const override { return output_.size() - written_; }
  bool present() override {
    pollfd hangup{.fd = socket_.get()};
    return socket_ && ::poll(&hangup, 1, 0) == 0;
  }
  sys::Fd take_descriptor() override { return std::move(passed_); }

  void on_hangup(Reactor::Task task) override {
    on_hangup_ = std::move(task);
    if (!socket_ || !watch()) close();
  }

 private:
  /// Keeps a connection alive while it waits for its client, and at most as long as the reactor.
  class Hold final : public Session {
   public:
    Hold(Loop& loop, std::shared_ptr<Connection> held) : Session(loop), held_(std::move(held)) {}
    ~Hold() override { held_->hold_ = nullptr; }

   private:
    std::shared_ptr<Connection> held_;
  };

  /// Reports the socket's present state, and then each change.
  bool watch() { return watch_.start(socket_.get(), Watch::readable | Watch::writable); }

  void on_ready(unsigned events) {
    const auto self = shared_from_this();
    if (!asked_) return receive();
    if (on_hangup_ && (events & Watch::readable) != 0) return close();
    if (backlog() > 0 && (events & Watch::writable) != 0) flush();
  }

  void close_socket() {
    if (!socket_) return;
    watch_.stop();
    sys::Fd socket = std::move(socket_);
    if (const auto spare = spare_.lock()) spare->retire(std::move(socket));
  }

  void await_client() {
    if (hold_ == nullptr) hold_ = new Hold(reactor_.loop(), shared_from_this());
    deadline_ = reactor_.after(patience_, [this] { shared_from_this()->close(); });
  }
  /// The caller must own the connection, since this may drop the only other owner.
  void stop_waiting() {
    deadline_.reset();
    delete hold_;
  }

  ssize_t receive_some() {
    std::array<char, 4096> block{};
    iovec piece{block.data(), std::min(block.size(), protocol_.longest + 1 - input_.size())};
    alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(int))> control{};
    // Room for exactly one descriptor: the kernel closes any others.
    msghdr message{.msg_iov = &piece,
                   .msg_iovlen = 1,
                   .msg_control = control.data(),
                   .msg_controllen = CMSG_LEN(sizeof(int))};
    const ssize_t count = recvmsg(socket_.get(), &message, MSG_CMSG_CLOEXEC);
    if (count <= 0) return count;
    input_.append(block.data(), static_cast<std::size_t>(count));
    if (const cmsghdr* header = CMSG_FIRSTHDR(&message);
        header && header->cmsg_type == SCM_RIGHTS) {
      int fd = -1;
      std::memcpy(&fd, CMSG_DATA(header), sizeof fd);
      passed_.reset(fd);
    }
    return count;
  }

  void receive() {
    while (input_.find(protocol_.end) == std::string::npos && input_.size() <= protocol_.longest) {
      const ssize_t count = receive_some();
      if (count < 0 && errno == EAGAIN) return;
      if (count <= 0) return close();
    }
    asked_ = true;
    stop_waiting();
    protocol_.handler(std::string_view(input_).substr(0, input_.find(protocol_.end)),
                      shared_from_this());
  }

  void flush() {
    while (backlog() > 0) {
      const ssize_t count =
          ::send(socket_.get(), output_.data() + written_, backlog(), MSG_NOSIGNAL);
      if (count < 0 && errno != EAGAIN) return close();
      if (count < 0) {
        if (written_ > backlog()) output_.erase(0, std::exchange(written_, 0));
        return await_client();
      }
      written_ += static_cast<std::size_t>(count);
    }
    output_.clear();
    written_ = 0;
    stop_waiting();
  }

  Reactor& reactor_;
  sys::Fd socket_;
  Watch watch_;
  Hold* hold_ = nullptr;
  const Protocol& protocol_;  ///< Valid until the request has come.
  std::chrono::milliseconds patience_;
  std::weak_ptr<Spare> spare_;
  Reactor::Subscription deadline_;
  Reactor::Task on_hangup_;
  std::string input_;
  std::string output_;
  std::size_t written_ = 0;
  sys::Fd passed_;
  bool asked_ = false;
};

RequestServer::RequestServer(Reactor& reactor, std::shared_ptr<const sys::Fd> socket,
                             Protocol protocol)
    : reactor_(reactor),
      socket_(std::move(socket)),
      protocol_(std::move(protocol)),
      spare_(std::make_shared<Spare>(Spare{socket_->get()})) {
  spare_->renew();
  watch();
}

RequestServer::~RequestServer() {
  for (const auto& weak : connections_) {
    if (const auto connection = weak.lock(); connection && connection->silent())
      connection->close();
  }
}

void RequestServer::stop_listening() {
  waiting_.reset();
  spare_.reset();
  socket_.reset();
}

void RequestServer::watch() {
  waiting_ = reactor_.when_readable(socket_->get(), [this] { accept_one(); });
}

void RequestServer::accept_one() {
  sys::Fd socket(::accept4(socket_->get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
  if (!socket && errno == EMFILE && spare_->held) {
    spare_->held.reset();
    return accept_one();
  }
  if (!socket) {
    if (errno == EAGAIN || errno == ECONNABORTED) return spare_->renew();
    // The client still waits, so the socket would be readable again at once.
    waiting_ = reactor_.after(std::chrono::milliseconds(100), [this] { watch(); });
    return;
  }
  if (protocol_.root_only && !is_trusted(socket.get())) return spare_->retire(std::move(socket));
  make_room();
  const auto connection =
      std::make_shared<Connection>(reactor_, std::move(socket), protocol_, spare_);
  connections_.push_back(connection);
  connection->start();
}

void RequestServer::make_room() {
  std::erase_if(connections_, [](const auto& weak) { return weak.expired(); });
  const auto is_slow = [](const std::weak_ptr<Connection>& weak) {
    const auto connection = weak.lock();
    return connection->silent() || connection->backlog() > 0;
  };
  if (static_cast<std::size_t>(std::ranges::count_if(connections_, is_slow)) >= max_slow_clients) {
    std::ranges::find_if(connections_, is_slow)->lock()->close();
  }
}

}  // namespace syngate::daemon
