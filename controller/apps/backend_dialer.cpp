#include "apps/backend_dialer.hpp"

#include "apps/socket_options.hpp"

namespace syngate::apps {
namespace {

using Attempt = BackendDialer::Attempt;

/// Finding an address out of ports costs the kernel a pass over the whole range.
constexpr std::chrono::seconds crowded_pause{1};
constexpr int spare_addresses_per_dial = 16;

/// In 127.1.0.0/16, or in 100::/112, which no network routes (RFC 6666).
Address spare_address(bool v4, std::uint16_t number) {
  Address address = v4 ? Address::v4("\x7f\x01\0\0") : Address{{0x01}};
  address.bytes[14] = static_cast<std::uint8_t>(number >> 8);
  address.bytes[15] = static_cast<std::uint8_t>(number);
  return address;
}

/// `source` may be another host's. The port is chosen by connect(), which can share it.
bool bind_source(int socket, const Address& source) {
  const int on = 1;
  const sys::SocketAddress local(Endpoint{source, 0});
  return ::setsockopt(socket, SOL_IP, IP_TRANSPARENT, &on, sizeof on) == 0 &&
         ::setsockopt(socket, SOL_IP, IP_BIND_ADDRESS_NO_PORT, &on, sizeof on) == 0 &&
         ::bind(socket, local.get(), local.size()) == 0;
}

Attempt open(const sys::SocketAddress& backend, const Address* source, bool speaks_first) {
  sys::Fd socket(::socket(backend.family(), SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  if (!socket) return {{}, errno};
  keep_urgent_data(socket.get());
  if (backend.family() != AF_UNIX) {
    set_reset_on_close(socket.get(), true);
    if (speaks_first) tune_tcp(socket.get(), TCP_QUICKACK, 0);
  }
  if ((source != nullptr && !bind_source(socket.get(), *source)) ||
      (::connect(socket.get(), backend.get(), backend.size()) < 0 && errno != EINPROGRESS)) {
    return {{}, errno};
  }
  return {std::move(socket)};
}

}  // namespace

Endpoint transparent_target(const Endpoint& backend, const Address& client) {
  if (!is_loopback(backend.address) || backend.address.is_v4() == client.is_v4()) return backend;
  return {loopback_address(client.is_v4()), backend.port};
}

Attempt BackendDialer::dial(const Stream& client, bool speaks_first, Loop::Time now) {
  if (settings_.transparent) {
    const Address source = client.facts().flow.remote.address;
    const Endpoint target = transparent_target(settings_.endpoint, source);
    if (target.address.is_v4() != source.is_v4()) return {{}, EAFNOSUPPORT};
    return open(sys::SocketAddress(target), &source, speaks_first);
  }
  if (now < crowded_until_) return dial_from_spare_address(speaks_first);
  Attempt usual = open(settings_.backend, nullptr, speaks_first);
  if (usual.error != EADDRNOTAVAIL || settings_.backend.family() == AF_UNIX) return usual;
  Attempt spare = dial_from_spare_address(speaks_first);
  if (spare.socket) crowded_until_ = now + crowded_pause;
  return spare.socket ? std::move(spare) : std::move(usual);
}

// Each source address has the whole range of ports again. Only a backend on this host can answer
// these, and for another the attempt fails at once.
Attempt BackendDialer::dial_from_spare_address(bool speaks_first) {
  const bool v4 = settings_.endpoint.address.is_v4();
  if (!v4 && !(settings_.keeper && settings_.keeper->route_spare_addresses())) {
    return {{}, EADDRNOTAVAIL};
  }
  for (int tried = 1;; ++tried, ++spare_) {
    const Address source = spare_address(v4, spare_);
    Attempt attempt = open(settings_.backend, &source, speaks_first);
    if (attempt.error != EADDRNOTAVAIL || tried == spare_addresses_per_dial) return attempt;
  }
}

}  // namespace syngate::apps
