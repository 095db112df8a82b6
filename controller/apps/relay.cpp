// The relay backend: each connection gets a kernel socket to a TCP or Unix server.

#include <memory>

#include "apps/backend_dialer.hpp"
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
  Relay(const WorkerContext& context, StreamPtr stream, std::shared_ptr<BackendDialer> dialer)
      : Splice(context, std::move(stream), dialer->settings().idle_timeout),
        dialer_(std::move(dialer)),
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
    const Bytes header =
        settings().proxy_protocol ? write_proxy_header(stream().facts().flow, header_) : Bytes{};
    auto [socket, error] =
        dialer_->dial(stream(), !header.empty() || stream().readable() > 0, loop().now());
    if (error == EAGAIN) return connect_timer_.start(backlog_retry);
    if (!socket) {
      return give_up(is_exhaustion(error) ? Counter::sockets_exhausted
                                          : Counter::backend_unreachable);
    }
    attach(std::move(socket), header);
    if (settings().connect_timeout.count() > 0) connect_timer_.start(time_left());
    Splice::advance();
  }

  void on_connect_timer() {
    if (socket().fd() >= 0 && socket().connected()) return;
    const bool expired = settings().connect_timeout.count() > 0 && time_left().count() <= 0;
    if (expired) return give_up(Counter::backend_timed_out);
    connect();
  }

  [[nodiscard]] Duration time_left() const {
    return accepted_ + settings().connect_timeout - loop().now();
  }

  [[nodiscard]] const RelaySettings& settings() const { return dialer_->settings(); }

  void count_failure(Counter why) {
    count(why);
    const bool of_backend =
        why == Counter::backend_unreachable || why == Counter::backend_timed_out;
    if (of_backend && settings().keeper) settings().keeper->on_failure();
  }

  void give_up(Counter why) {
    count_failure(why);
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
      count_failure(code == ETIMEDOUT ? Counter::backend_timed_out : Counter::backend_unreachable);
    }
  }

  std::shared_ptr<BackendDialer> dialer_;
  Loop::Time accepted_;
  Timer connect_timer_;
  ProxyHeaderRoom header_;
};

}  // namespace

Application relay(const RelaySettings& settings) {
  // Each worker's copy makes a dialer of its own, so that no reference count is shared.
  return [settings, own = std::shared_ptr<BackendDialer>()](const WorkerContext& context,
                                                            StreamPtr stream) mutable {
    if (!own) own = std::make_shared<BackendDialer>(settings);
    new Relay(context, std::move(stream), own);
  };
}

}  // namespace syngate::apps
