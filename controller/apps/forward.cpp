#include "apps/forward.hpp"

#include <fcntl.h>

#include "apps/socket_options.hpp"
#include "apps/splice.hpp"
#include "sys/error.hpp"
#include "wire/recycled.hpp"

namespace syngate::apps {
namespace {

constexpr int accepts_per_turn = 64;
/// While descriptors are used up, clients wait in the backlog.
constexpr std::chrono::milliseconds failure_pause{50};

class Forwarded final : public Splice, public Recycled<Forwarded> {
 public:
  Forwarded(const WorkerContext& context, sys::Fd socket, StreamPtr stream, Duration idle_timeout,
            DialDone done = {})
      : Splice(context, std::move(stream), idle_timeout), done_(std::move(done)) {
    count(Counter::forward_connections);
    attach(std::move(socket));
    if (done_) await_delivery();
  }
  ~Forwarded() override {
    if (done_) done_(outcome_);
  }

 private:
  void on_end(Ending ending) override {
    if (ending == Ending::orderly) outcome_ = StreamError::none;
    if (ending == Ending::socket_cut) count(Counter::relay_socket_cut);
    if (ending != Ending::stream_cut) return;
    outcome_ = stream().error();
    if (outcome_ == StreamError::refused) {
      count(Counter::forward_refused);
    } else if (outcome_ == StreamError::unreachable ||
               (outcome_ == StreamError::timed_out && !stream().connected())) {
      count(Counter::forward_unreachable);
    } else {
      count(Counter::relay_stream_cut);
    }
  }

  DialDone done_;
  StreamError outcome_ = StreamError::aborted;
};

}  // namespace

ForwardSocket open_forward_socket(const Endpoint& local) {
  const auto action = "listen on " + local.to_string();
  sys::Fd socket =
      sys::bind_listener(local, action, "Choose an address of this host and a port that is free.");
  // Accepted sockets inherit these two.
  set_reset_on_close(socket.get(), true);
  keep_urgent_data(socket.get());
  sys::check(listen(socket.get(), SOMAXCONN), action);
  return std::make_shared<sys::Fd>(std::move(socket));
}

Forwarder::Forwarder(const WorkerContext& context, ForwardSocket socket, Connect connect,
                     std::chrono::milliseconds idle_timeout)
    : context_(context),
      socket_(std::move(socket)),
      connect_(std::move(connect)),
      idle_timeout_(idle_timeout),
      watch_(context.loop, [this](unsigned /*events*/) { accept_waiting(); }),
      resume_(context.loop, [this] { accept_waiting(); }) {
  if (!watch_.start(socket_->get(), Watch::readable | Watch::shared)) {
    throw sys::Error("watch a forward's socket", errno);
  }
}

void Forwarder::accept_waiting() {
  if (resume_.running()) return;
  for (int taken = 0; taken < accepts_per_turn; ++taken) {
    // The source port's lease takes a descriptor too, so a client waits until both are free.
    sys::Fd for_lease(fcntl(socket_->get(), F_DUPFD_CLOEXEC, 0));
    sys::Fd client(
        for_lease ? accept4(socket_->get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC) : -1);
    const int code = errno;
    for_lease.reset();
    if (client) {
      new Forwarded(context_, std::move(client), connect_(), idle_timeout_);
    } else if (code == EAGAIN) {
      return;
    } else if (code != ECONNABORTED && code != EINTR) {
      if (is_exhaustion(code)) context_.counters.add(Counter::sockets_exhausted);
      return resume_.start(failure_pause);
    }
  }
  resume_.start(Duration::zero());
}

void dial(const WorkerContext& context, sys::Fd socket, StreamPtr stream, DialDone done) {
  fcntl(socket.get(), F_SETFL, fcntl(socket.get(), F_GETFL) | O_NONBLOCK);
  set_reset_on_close(socket.get(), true);
  new Forwarded(context, std::move(socket), std::move(stream), Duration::zero(), std::move(done));
}

}  // namespace syngate::apps
