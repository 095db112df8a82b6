#include "daemon/backend_health.hpp"

#include <poll.h>

#include "apps/socket_options.hpp"
#include "sys/error.hpp"
#include "sys/listening.hpp"

namespace syngate::daemon {
namespace {

using namespace std::chrono_literals;

constexpr auto start_grace = 3s;
/// While it is down. With Linux's second SYN after 1 s, no gap between SYNs is longer than that.
constexpr auto retry_timeout = 1500ms;

}  // namespace

sys::SocketAddress address_of(const config::Backend& backend) {
  return backend.kind == config::Backend::Kind::tcp ? sys::SocketAddress(backend.endpoint)
                                                    : sys::SocketAddress::of_path(backend.path);
}

BackendHealth::BackendHealth(const config::Service& service, Time now)
    : backend_(service.backend),
      connect_timeout_(service.connect_timeout),
      missed_from_(now + start_grace) {}

bool BackendHealth::is_for(const config::Service& service) const {
  return backend_ == service.backend && connect_timeout_ == service.connect_timeout;
}

bool BackendHealth::has_listener(sys::Netlink& diag) const {
  if (backend_.kind == config::Backend::Kind::tcp)
    return sys::has_listener(diag, backend_.endpoint);
  // A stream socket turns a datagram socket away by its type, and its owner notices nothing.
  const sys::Fd socket(sys::check(::socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0), "look"));
  const sys::SocketAddress address = address_of(backend_);
  return ::connect(socket.get(), address.get(), address.size()) < 0 && errno == EPROTOTYPE;
}

void BackendHealth::check(bool suspect, sys::Netlink& diag, Time now) {
  suspect_ |= suspect;
  bool listens = listens_;
  try {
    listens = has_listener(diag);
  } catch (const sys::Error&) {
    listens = listens_;  // Such as for want of a descriptor, which says nothing of the backend.
  }
  if (listens && !listens_) {
    probe_.reset();
    failure_ = 0;
    missed_from_ = now;
    suspect_ = elsewhere_ = false;
  }
  listens_ = listens;

  const bool missed = !listens_ && !elsewhere_ && now >= missed_from_;
  if (!probe_ && (down() || suspect_ || missed) && now >= next_probe_) start_probe(now);
  if (!probe_) return;
  pollfd ended{probe_.get(), POLLOUT, 0};
  if (::poll(&ended, 1, 0) == 1) {
    int error = 0;
    socklen_t size = sizeof error;
    ::getsockopt(probe_.get(), SOL_SOCKET, SO_ERROR, &error, &size);
    conclude(error, now);
  } else if (now >= deadline_) {
    conclude(ETIMEDOUT, now);
  }
}

void BackendHealth::start_probe(Time now) {
  const sys::SocketAddress address = address_of(backend_);
  probe_.reset(::socket(address.family(), SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  if (!probe_) return;
  apps::set_reset_on_close(probe_.get(), true);
  deadline_ = now + (down() ? retry_timeout : connect_timeout_);
  if (::connect(probe_.get(), address.get(), address.size()) < 0 && errno != EINPROGRESS) {
    conclude(errno, now);
  }
}

void BackendHealth::conclude(int error, Time now) {
  probe_.reset();
  suspect_ = false;
  next_probe_ = now + interval / 2;
  if (apps::is_exhaustion(error)) return;
  // A Unix socket with a full backlog says EAGAIN, and a server may reset what it has accepted.
  failure_ = error == EAGAIN || error == ECONNRESET || error == EPIPE ? 0 : error;
  elsewhere_ = !down() && !listens_;
}

}  // namespace syngate::daemon
