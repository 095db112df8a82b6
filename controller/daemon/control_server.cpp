#include "daemon/control_server.hpp"

#include <sys/socket.h>
#include <sys/stat.h>

#include <array>
#include <boost/asio/io_context.hpp>
#include <boost/asio/posix/stream_descriptor.hpp>
#include <cstring>
#include <deque>

#include "daemon/control_address.hpp"
#include "daemon/request.hpp"
#include "sys/error.hpp"

namespace syngate::daemon {
namespace {

using Socket = boost::asio::posix::stream_descriptor;

bool is_trusted(int socket) {
  ucred peer{};
  socklen_t size = sizeof peer;
  return getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0 &&
         (peer.uid == 0 || peer.uid == geteuid());
}

class Connection final : public Client, public std::enable_shared_from_this<Connection> {
 public:
  Connection(Reactor& reactor, sys::Fd socket, const ControlServer::Handler& handler)
      : reactor_(reactor), socket_(reactor.context(), socket.get()), handler_(handler) {
    socket.release();
  }

  void start() {
    restart_deadline();
    receive();
  }
  [[nodiscard]] bool silent() const { return socket_.is_open() && !asked_; }

  void close() {
    boost::system::error_code ignored;
    socket_.close(ignored);
    deadline_.reset();
    output_.clear();
    written_ = 0;
    if (on_hangup_) reactor_.post(std::exchange(on_hangup_, {}));
  }

  void send(std::string_view text) override {
    if (!socket_.is_open()) return;
    const bool waiting = backlog() > 0;
    output_ += text;
    if (!waiting) flush();
  }
  [[nodiscard]] std::size_t backlog() const override { return output_.size() - written_; }
  sys::Fd take_descriptor() override { return std::move(passed_); }

  void on_hangup(Reactor::Task task) override {
    on_hangup_ = std::move(task);
    socket_.async_wait(Socket::wait_read, [weak = weak_from_this()](const auto&) {
      if (const auto self = weak.lock()) self->close();
    });
  }

 private:
  void restart_deadline() {
    deadline_ = reactor_.after(ControlServer::client_deadline, [this] { close(); });
  }

  void resume_when(Socket::wait_type ready, void (Connection::*step)()) {
    socket_.async_wait(ready, [self = shared_from_this(), step](const auto& error) {
      if (!error && self->socket_.is_open()) (self.get()->*step)();
    });
  }

  ssize_t receive_some() {
    std::array<char, max_request_size + 1> block{};
    iovec piece{block.data(), block.size() - input_.size()};
    alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(int))> control{};
    // Room for exactly one descriptor: the kernel closes any others.
    msghdr message{.msg_iov = &piece,
                   .msg_iovlen = 1,
                   .msg_control = control.data(),
                   .msg_controllen = CMSG_LEN(sizeof(int))};
    const ssize_t count = recvmsg(socket_.native_handle(), &message, MSG_CMSG_CLOEXEC);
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
    while (input_.find('\n') == std::string::npos && input_.size() <= max_request_size) {
      const ssize_t count = receive_some();
      if (count < 0 && errno == EAGAIN) return resume_when(Socket::wait_read, &Connection::receive);
      if (count <= 0) return close();
    }
    asked_ = true;
    deadline_.reset();
    handler_(std::string_view(input_).substr(0, input_.find('\n')), shared_from_this());
  }

  void flush() {
    while (backlog() > 0) {
      const ssize_t count =
          ::send(socket_.native_handle(), output_.data() + written_, backlog(), MSG_NOSIGNAL);
      if (count < 0 && errno != EAGAIN) return close();
      if (count < 0) {
        if (written_ > backlog()) output_.erase(0, std::exchange(written_, 0));
        restart_deadline();
        return resume_when(Socket::wait_write, &Connection::flush);
      }
      written_ += static_cast<std::size_t>(count);
    }
    output_.clear();
    written_ = 0;
    deadline_.reset();
  }

  Reactor& reactor_;
  Socket socket_;
  const ControlServer::Handler& handler_;
  Reactor::Subscription deadline_;
  Reactor::Task on_hangup_;
  std::string input_;
  std::string output_;
  std::size_t written_ = 0;
  sys::Fd passed_;
  bool asked_ = false;
};

}  // namespace

class ControlServer::Listener {
 public:
  Listener(Reactor& reactor, const std::string& run_dir, Handler handler)
      : reactor_(reactor),
        path_(control_path(run_dir)),
        handler_(std::move(handler)),
        socket_(::socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)) {
    const std::string action = "listen on " + path_;
    const ControlAddress address(run_dir);
    ::unlink(path_.c_str());
    // On Linux the file takes the mode that the socket has before it is bound.
    sys::check(::fchmod(sys::check(socket_.get(), action), 0600), action);
    sys::check(::bind(socket_.get(), address.get().get(), address.get().size()), action);
    sys::check(::listen(socket_.get(), SOMAXCONN), action);
    watch();
  }
  ~Listener() { ::unlink(path_.c_str()); }

 private:
  void watch() {
    waiting_ = reactor_.when_readable(socket_.get(), [this] { accept_one(); });
  }

  void accept_one() {
    sys::Fd socket(::accept4(socket_.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
    if (!socket && (errno == EMFILE || errno == ENFILE)) {
      // Connections have taken every descriptor. The spare one lets the operator look.
      if (spare_) return spare_.reset();
      waiting_ = reactor_.after(std::chrono::milliseconds(100), [this] { watch(); });
    }
    if (!socket || !is_trusted(socket.get())) return;
    if (!spare_) spare_.reset(::dup(socket_.get()));
    std::erase_if(silent_, [](const auto& weak) {
      const auto connection = weak.lock();
      return !connection || !connection->silent();
    });
    if (silent_.size() >= max_silent_clients) silent_.front().lock()->close();
    const auto connection = std::make_shared<Connection>(reactor_, std::move(socket), handler_);
    silent_.push_back(connection);
    connection->start();
  }

  Reactor& reactor_;
  std::string path_;
  Handler handler_;
  sys::Fd socket_;
  sys::Fd spare_{::dup(socket_.get())};
  Reactor::Subscription waiting_;
  std::deque<std::weak_ptr<Connection>> silent_;
};

ControlServer::ControlServer(Reactor& reactor, const std::string& run_dir, Handler handler)
    : listener_(std::make_unique<Listener>(reactor, run_dir, std::move(handler))) {}

ControlServer::~ControlServer() = default;

}  // namespace syngate::daemon
