#include "runtime/network_follower.hpp"

#include <exception>

#include "sys/error.hpp"
#include "sys/log.hpp"

namespace syngate::runtime {

NetworkFollower::NetworkFollower(dataplane::Dataplane& gate) : gate_(gate) {
  update(monitor_.snapshot(), true);
  monitor_.start([this](const sys::NetworkSnapshot& snapshot) {
    const std::lock_guard lock(mutex_);
    // Any change but a neighbour's gives new routes.
    update(snapshot, snapshot.routes != view_.routes);
  });
}

void NetworkFollower::refresh() {
  const std::lock_guard lock(mutex_);
  update(view_, true);
}

void NetworkFollower::subscribe(Listener listener) {
  const std::lock_guard lock(mutex_);
  if (listener) listener(view_);
  listener_ = std::move(listener);
}

NetworkView NetworkFollower::view() const {
  const std::lock_guard lock(mutex_);
  return view_;
}

// Trouble with one device must not keep the routes from following.
void NetworkFollower::update(const sys::NetworkSnapshot& snapshot, bool devices_too) {
  std::exception_ptr failure;
  try {
    if (devices_too) gate_.refresh_host();
  } catch (const sys::Error&) {
    failure = std::current_exception();
  }
  NetworkView next{snapshot, gate_.interface_indices(), view_.outgoing};
  if (next.routes != view_.routes || next.interfaces != view_.interfaces) {
    next.outgoing = std::make_shared<sys::Routes>(
        next.routes->through({next.interfaces.begin(), next.interfaces.end()}));
    log_carriers(*next.links);
  }
  gate_.follow_network(next);
  view_ = std::move(next);
  if (listener_) listener_(view_);
  if (failure) std::rethrow_exception(failure);
}

void NetworkFollower::log_carriers(const sys::Links& next) const {
  for (const int index : view_.interfaces) {
    if (!view_.links->contains(index) || !next.contains(index)) continue;
    const sys::Link& link = next.at(index);
    if (link.carries_frames() == view_.links->at(index).carries_frames()) continue;
    sys::log(sys::LogLevel::info, "{} is {}", link.name, link.carries_frames() ? "up" : "down");
  }
}

}  // namespace syngate::runtime
