// The relay backend: each connection gets a kernel socket to a TCP or Unix server.

#include <memory>

#include "apps/proxy_header.hpp"
#include "apps/socket_options.hpp"
#include "apps/splice.hpp"
#include "wire/recycled.hpp"

namespace syngate::apps {
namespace {

/// A Unix socket with a full backlog refuses at once, where TCP would try again by itself.
constexpr std::chrono::milliseconds backlog_retry{5};

class Relay final : public Splice, public Recycled<Relay> {
 public:
  Relay(const WorkerContext& context, StreamPtr stream,
        std::shared_ptr<const RelaySettings> settings)
      : Splice(context, std::move(stream), settings->idle_timeout),
        settings_(std::move(settings)),
        accepted_(context.loop.now()),
        connect_timer_(context.loop, [this] { on_connect_timer(); }) {
    count(Counter::relay_connections);
  }

 private:
  void advance() override {
    if (socket().fd() >= 0) return Splice::advance();
    if (stream().error() != StreamError::none) return give_up(Counter::relay_stream_cut);
    if (!connect_timer_.running()) connect();
  }

  void connect() {
    const sys::SocketAddress& backend = settings_->backend;
    sys::Fd socket(::socket(backend.family(), SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
    if (!socket) return give_up(Counter::sockets_exhausted);
    keep_urgent_data(socket.get());
    const Bytes header =
        settings_->proxy_protocol ? write_proxy_header(stream().facts().flow, header_) : Bytes{};
    if (backend.family() != AF_UNIX) {
      set_reset_on_close(socket.get(), true);
      // The first bytes can stand in for the handshake's last ACK.
      if (!header.empty() || stream().readable() > 0) tune_tcp(socket.get(), TCP_QUICKACK, 0);
    }
    if (::connect(socket.get(), backend.get(), backend.size()) < 0 && errno != EINPROGRESS) {
      if (errno == EAGAIN) return connect_timer_.start(backlog_retry);
      return give_up(is_exhaustion(errno) ? Counter::sockets_exhausted
                                          : Counter::backend_unreachable);
    }
    attach(std::move(socket), header);
    if (settings_->connect_timeout.count() > 0) connect_timer_.start(time_left());
    Splice::advance();
  }

  void on_connect_timer() {
    if (socket().fd() >= 0 && socket().connected()) return;
    const bool expired = settings_->connect_timeout.count() > 0 && time_left().count() <= 0;
    if (expired) return give_up(Counter::backend_timed_out);
    connect();
  }

  [[nodiscard]] Duration time_left() const {
    return accepted_ + settings_->connect_timeout - loop().now();
  }

  void give_up(Counter why) {
    count(why);
    finish();
  }

  void on_end(Ending ending) override {
    if (ending == Ending::stream_cut) count(Counter::relay_stream_cut);
    if (ending != Ending::socket_cut) return;
    const int code = socket().error();
    if (is_exhaustion(code)) {
      count(Counter::sockets_exhausted);
    } else if (socket().used() || code == ECONNRESET || code == EPIPE) {
      count(Counter::relay_socket_cut);
    } else {
      count(code == ETIMEDOUT ? Counter::backend_timed_out : Counter::backend_unreachable);
    }
  }

  std::shared_ptr<const RelaySettings> settings_;
  Loop::Time accepted_;
  Timer connect_timer_;
  ProxyHeaderRoom header_;
};

}  // namespace

Application relay(const RelaySettings& settings) {
  // Each worker's copy makes settings of its own, so that no reference count is shared.
  return [settings, own = std::shared_ptr<const RelaySettings>()](const WorkerContext& context,
                                                                  StreamPtr stream) mutable {
    if (!own) own = std::make_shared<RelaySettings>(settings);
    new Relay(context, std::move(stream), own);
  };
}

}  // namespace syngate::apps
