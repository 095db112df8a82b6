#include "sys/network_monitor.hpp"

#include <fcntl.h>
#include <linux/rtnetlink.h>
#include <poll.h>

#include <algorithm>

#include "sys/error.hpp"
#include "sys/ethtool.hpp"
#include "sys/log.hpp"

namespace syngate::sys {
namespace {

using namespace std::chrono_literals;

constexpr unsigned group(unsigned number) { return 1U << (number - 1); }
constexpr unsigned followed_groups =
    group(RTNLGRP_LINK) | group(RTNLGRP_NEIGH) | group(RTNLGRP_IPV4_IFADDR) |
    group(RTNLGRP_IPV6_IFADDR) | group(RTNLGRP_IPV4_ROUTE) | group(RTNLGRP_IPV6_ROUTE) |
    group(RTNLGRP_IPV4_RULE) | group(RTNLGRP_IPV6_RULE) | group(RTNLGRP_NEXTHOP);

/// After reading the routes and telling of them, the monitor rests this many times as long as that
/// took. So a large table that keeps changing costs a tenth of a core.
constexpr int rest_factor = 9;
constexpr auto retry_pause = 200ms;

std::chrono::nanoseconds thread_cpu_time() {
  timespec time{};
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
  return std::chrono::seconds(time.tv_sec) + std::chrono::nanoseconds(time.tv_nsec);
}

}  // namespace

NetworkMonitor::NetworkMonitor()
    : notifications_(NETLINK_ROUTE, followed_groups),
      requests_(NETLINK_ROUTE),
      neighbours_(requests_) {
  std::array<int, 2> ends{};
  check(pipe2(ends.data(), O_NONBLOCK | O_CLOEXEC), "make a pipe");
  solicitations_in_.reset(ends[0]);
  solicitations_out_.reset(ends[1]);
  refresh(true);
}

void NetworkMonitor::start(Listener listener) {
  listener_ = std::move(listener);
  thread_ = start_thread("syngate-netlink", [this] { run(); });
}

void NetworkMonitor::stop() {
  stop_.ring();
  if (thread_.joinable()) thread_.join();
}

bool NetworkMonitor::solicit(const NeighbourKey& neighbour) const {
  return write(solicitations_out_.get(), &neighbour, sizeof neighbour) > 0;
}

void NetworkMonitor::run() {
  std::optional<Clock::time_point> due;
  bool untold = false;
  while (wait(due)) {
    try {
      read_notifications();
      read_solicitations();
      due = neighbours_.expire();
      const auto started = thread_cpu_time();
      const bool rereads = routing_outdated_ && Clock::now() >= routing_not_before_;
      untold |= refresh(rereads);
      if (untold) listener_(snapshot_);
      if (rereads) routing_not_before_ = Clock::now() + rest_factor * (thread_cpu_time() - started);
      untold = false;
      if (routing_outdated_) due = std::min(routing_not_before_, due.value_or(routing_not_before_));
    } catch (const Error& error) {
      log(LogLevel::warning, "{}; trying again", error.what());
      routing_outdated_ = neighbours_outdated_ = true;
      due = routing_not_before_ = Clock::now() + retry_pause;
    }
  }
}

bool NetworkMonitor::wait(std::optional<Clock::time_point> until) {
  std::array<pollfd, 3> wanted{{{.fd = stop_.fd(), .events = POLLIN},
                                {.fd = notifications_.fd(), .events = POLLIN},
                                {.fd = solicitations_in_.get(), .events = POLLIN}}};
  int timeout = -1;
  if (until) {
    const auto left = std::chrono::ceil<std::chrono::milliseconds>(*until - Clock::now());
    timeout = static_cast<int>(std::max(left, 0ms).count());
  }
  poll(wanted.data(), wanted.size(), timeout);
  return wanted[0].revents == 0;
}

void NetworkMonitor::read_notifications() {
  const bool complete = notifications_.drain([&](const nlmsghdr& message) {
    if (message.nlmsg_type == RTM_NEWNEIGH || message.nlmsg_type == RTM_DELNEIGH) {
      neighbours_.apply(message);
    } else {
      // IPv4 routes go without a word when their link or address does, so any news rereads all.
      routing_outdated_ = true;
    }
  });
  if (!complete) routing_outdated_ = neighbours_outdated_ = true;
}

void NetworkMonitor::read_solicitations() {
  std::array<NeighbourKey, 64> wanted;
  const auto size = read(solicitations_in_.get(), wanted.data(), sizeof wanted);
  if (size <= 0) return;
  const auto count = static_cast<std::size_t>(size) / sizeof(NeighbourKey);
  for (const NeighbourKey& key : std::span(wanted).first(count)) neighbours_.solicit(key);
}

bool NetworkMonitor::refresh(bool routing) {
  if (std::exchange(neighbours_outdated_, false)) neighbours_.reload();
  const bool changed = routing && refresh_routing();
  if (!neighbours_.take_changed()) return changed;
  snapshot_.neighbours = std::make_shared<NeighbourTable>(neighbours_.table());
  return true;
}

bool NetworkMonitor::refresh_routing() {
  // This request waits for the kernel's lock, so the change that was announced is complete.
  read_link(requests_, loopback_index);
  auto links = std::make_shared<Links>(read_links(requests_));
  for (auto& [index, link] : *links) {
    link.veth_without_tso = link.kind == "veth" && !Ethtool(requests_).has_tso(link);
  }
  auto addresses = std::make_shared<std::vector<LinkAddress>>(read_addresses(requests_));
  auto routes = std::make_shared<Routes>(read_routes(requests_, *links));
  routing_outdated_ = false;
  if (snapshot_.routes && *addresses == *snapshot_.addresses && *routes == *snapshot_.routes &&
      *links == *snapshot_.links) {
    return false;
  }
  snapshot_.links = std::move(links);
  snapshot_.addresses = std::move(addresses);
  snapshot_.routes = std::move(routes);
  return true;
}

}  // namespace syngate::sys
