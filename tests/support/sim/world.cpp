#include "sim/world.hpp"

#include <algorithm>
#include <string_view>
#include <utility>

namespace syngate::sim {
namespace {

// Source and destination of an untagged frame.
std::pair<Address, Address> addresses_of(const Frame& frame) {
  if (frame[12] == 0x08) return {Address::v4(&frame[26]), Address::v4(&frame[30])};
  return {Address::v6(&frame[22]), Address::v6(&frame[38])};
}

}  // namespace

Machine& World::add_host(MachineConfig config) {
  config.seed = random_.next();
  return *hosts_.emplace_back(std::make_unique<Machine>(config, now_));
}

World::Path World::add_path(const Address& from, const Address& to,
                            const Impairments& impairments) {
  const auto add_route = [&](const Address& source, const Address& destination) -> Link& {
    Route route{Link{random_.next()}};
    route.link.impairments = impairments;
    for (const auto& host : hosts_) {
      if (host->network.has_address(destination)) route.destination = host.get();
    }
    if (route.destination == nullptr) {
      throw std::invalid_argument("no host has " + destination.to_string());
    }
    return routes_.insert_or_assign({source, destination}, std::move(route)).first->second.link;
  };
  return {add_route(from, to), add_route(to, from)};
}

void World::after(Duration delay, std::function<void()> action) {
  events_.emplace(now_ + delay, std::move(action));
}

bool World::run_until(const std::function<bool()>& done, Duration limit) {
  const Instant end = now_ + limit;
  for (;;) {
    Instant next = never;
    for (const auto& host : hosts_) {
      host->advance(now_);
      flush(*host);
    }
    if (done()) return true;
    if (now_ == end) return false;
    for (const auto& host : hosts_) next = std::min(next, host->deadline());
    if (!events_.empty()) next = std::min(next, events_.begin()->first);
    now_ = std::clamp(next, now_, end);
    for (const auto& host : hosts_) host->set_time(now_);
    while (!events_.empty() && events_.begin()->first <= now_) {
      events_.extract(events_.begin()).mapped()();
    }
  }
}

void World::run_for(Duration duration) {
  run_until([] { return false; }, duration);
}

void World::flush(Machine& host) {
  for (Frame& frame : host.take_sent(now_)) {
    const std::string_view bytes{reinterpret_cast<const char*>(frame.data()), frame.size()};
    fingerprint_ = scramble(fingerprint_ + std::hash<std::string_view>{}(bytes) +
                            static_cast<std::uint64_t>(now_.time_since_epoch().count()));
    const auto route = routes_.find(addresses_of(frame));
    if (route == routes_.end()) continue;
    for (Link::Arrival& arrival : route->second.link.carry(std::move(frame), now_)) {
      events_.emplace(arrival.at,
                      [this, to = route->second.destination, carried = std::move(arrival.frame)] {
                        to->receive(carried, now_);
                      });
    }
  }
}

}  // namespace syngate::sim
