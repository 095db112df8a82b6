#include "daemon/relays.hpp"

#include <fmt/core.h>
#include <poll.h>
#include <unistd.h>

#include <atomic>

#include "apps/backend_dialer.hpp"
#include "sys/error.hpp"
#include "sys/log.hpp"

namespace syngate::daemon {
namespace {

using Kind = config::Backend::Kind;

bool is_relay(const config::Service& service) {
  return service.backend.kind == Kind::tcp || service.backend.kind == Kind::unix_socket;
}

/// A socket that is connected to an address of this host takes that address as its own.
bool is_local(const Endpoint& endpoint) {
  const sys::SocketAddress address(endpoint);
  const sys::Fd socket(::socket(address.family(), SOCK_DGRAM | SOCK_CLOEXEC, 0));
  if (::connect(socket.get(), address.get(), address.size()) < 0) return false;
  const auto source = sys::local_endpoint(socket.get());
  return is_loopback(endpoint.address) || (source && source->address == endpoint.address);
}

}  // namespace

/// Each of a relay's connections keeps this, and so its routing, alive.
class Relays::Keeper final : public apps::BackendKeeper {
 public:
  Keeper(const Relays& relays, const config::Service& service)
      : backend_(service.backend.endpoint), routing_(relays.routing_), bell_(relays.bell_) {
    if (!service.transparent || !is_local(backend_)) return;
    if (!is_loopback(backend_.address)) {
      throw sys::Error(
          fmt::format("relay to {} transparently", backend_.to_string()),
          "its replies to the relay could not be told from those to its other clients",
          fmt::format(
              "Name it as \"{}\".",
              Endpoint{loopback_address(backend_.address.is_v4()), backend_.port}.to_string()));
    }
    for (const Endpoint& target : relay_targets(service)) {
      if (target == backend_ || is_local(target)) holds_.push_back(routing_->hold({target}));
    }
  }

  void on_failure() override {
    if (!suspect_.exchange(true)) bell_->ring();
  }
  bool take_suspicion() { return suspect_.exchange(false); }

  bool route_spare_addresses() override {
    std::call_once(spare_once_, [this] {
      try {
        if (is_local(backend_)) spare_ = routing_->hold({backend_, true});
      } catch (const sys::Error& error) {
        sys::log_line(sys::LogLevel::warning, error.what());
      }
    });
    return spare_ != nullptr;
  }

 private:
  Endpoint backend_;
  std::shared_ptr<ReplyRouting> routing_;
  std::shared_ptr<const sys::Bell> bell_;
  std::vector<ReplyRouting::Hold> holds_;
  std::once_flag spare_once_;
  ReplyRouting::Hold spare_;
  std::atomic<bool> suspect_ = false;
};

Relays::Relays(dataplane::Dataplane& gate, const std::string& interface, bool shared)
    : gate_(gate), routing_(std::make_shared<ReplyRouting>(interface)) {
  routing_->share(shared);
  if (shared) return;
  for (const std::string& line : remove_reply_routing(interface)) {
    sys::log_line(sys::LogLevel::info, line);
  }
}

Relays::~Relays() {
  if (!thread_.joinable()) return;
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  bell_->ring();
  thread_.join();
}

apps::Application Relays::backend(engine::ServiceId id, const config::Service& service) {
  if (service.backend.kind == Kind::echo) return apps::echo(service.idle_timeout);
  if (service.backend.kind == Kind::http) return apps::http(service.idle_timeout);
  if (!thread_.joinable()) {
    bell_ = std::make_shared<sys::Bell>();
    diag_.emplace(NETLINK_SOCK_DIAG);
    thread_ = sys::start_thread("syngate-relays", [this] { watch(); });
  }
  const auto keeper = std::make_shared<Keeper>(*this, service);
  const std::lock_guard lock(mutex_);
  if (const auto known = watched_.find(id);
      known != watched_.end() && known->second.health.is_for(service)) {
    known->second.keeper = keeper;
  } else {
    watched_.insert_or_assign(
        id, Watched{service.name, keeper, {service, std::chrono::steady_clock::now()}});
    gate_.set_refusing(id, false);
  }
  bell_->ring();
  return apps::relay({address_of(service.backend), service.proxy_protocol, service.connect_timeout,
                      service.idle_timeout, service.backend.endpoint, service.transparent, keeper});
}

void Relays::keep_only(const std::map<engine::ServiceId, config::Service>& services) {
  const std::lock_guard lock(mutex_);
  std::erase_if(watched_, [&](const auto& entry) {
    const auto service = services.find(entry.first);
    const bool stays = service != services.end() && is_relay(service->second);
    if (!stays) gate_.set_refusing(entry.first, false);
    return !stays;
  });
}

void Relays::watch() {
  for (std::vector<pollfd> waits;;) {
    waits.assign({{bell_->fd(), POLLIN, 0}});
    {
      const std::lock_guard lock(mutex_);
      if (stopping_) return;
      for (auto& [id, relay] : watched_) {
        check(id, relay);
        if (relay.health.probe() >= 0) waits.push_back({relay.health.probe(), POLLOUT, 0});
      }
    }
    if (::poll(waits.data(), waits.size(), BackendHealth::interval.count()) < 0) {
      std::this_thread::sleep_for(BackendHealth::interval);  // A descriptor limit can cause this.
    }
    if (waits[0].revents != 0) bell_->silence();
  }
}

void Relays::check(engine::ServiceId id, Watched& relay) {
  BackendHealth& health = relay.health;
  const bool was_down = health.down();
  if (diag_) health.check(relay.keeper->take_suspicion(), *diag_, std::chrono::steady_clock::now());
  if (health.down() == was_down) return;
  gate_.set_refusing(id, health.down());
  if (health.down()) {
    sys::log(sys::LogLevel::warning, "{}: refusing new clients, since the backend {} is down: {}",
             relay.name, health.backend().to_string(), sys::errno_text(health.failure()));
  } else {
    sys::log(sys::LogLevel::info, "{}: the backend {} is up again", relay.name,
             health.backend().to_string());
  }
}

std::vector<Endpoint> relay_targets(const config::Service& service) {
  if (service.backend.kind != Kind::tcp) return {};
  const Endpoint& backend = service.backend.endpoint;
  const Endpoint twin =
      apps::transparent_target(backend, loopback_address(!backend.address.is_v4()));
  if (service.transparent && twin != backend) return {backend, twin};
  return {backend};
}

std::vector<std::string> remove_reply_routing(const std::string& interface) {
  const std::size_t rules = ReplyRouting(interface).remove_leftovers();
  if (rules == 0) return {};
  return {fmt::format("removed {} routing rule(s) of relays", rules)};
}

}  // namespace syngate::daemon
