#include "sys/neighbours.hpp"

#include <linux/neighbour.h>
#include <linux/rtnetlink.h>

#include <algorithm>
#include <utility>

#include "sys/error.hpp"
#include "sys/log.hpp"
#include "sys/netlink.hpp"
#include "sys/socket_address.hpp"
#include "wire/prefix.hpp"

namespace syngate::sys {
namespace {

constexpr std::chrono::milliseconds failure_hold{500};
constexpr unsigned confirmed_states = NUD_REACHABLE | NUD_PERMANENT | NUD_NOARP;
constexpr unsigned usable_states = confirmed_states | NUD_STALE | NUD_DELAY | NUD_PROBE;

}  // namespace

void Neighbours::reload() {
  table_.clear();
  asked_.clear();
  failed_until_.clear();
  changed_ = true;
  NetlinkRequest request(RTM_GETNEIGH, 0, ndmsg{});
  netlink_.dump(request, "list the neighbours", [&](const nlmsghdr& message) { apply(message); });
}

void Neighbours::apply(const nlmsghdr& message) {
  const auto& info = family_header<ndmsg>(message);
  if ((info.ndm_flags & NTF_PROXY) != 0) return;
  if (info.ndm_family != AF_INET && info.ndm_family != AF_INET6) return;
  const NetlinkAttributes attributes(message, sizeof info);
  const auto address = address_from(attributes.bytes(NDA_DST));
  if (!address || is_multicast(*address)) return;
  const NeighbourKey key{info.ndm_ifindex, *address};

  const auto mac = attributes.get<wire::Mac>(NDA_LLADDR);
  if (message.nlmsg_type == RTM_DELNEIGH) {
    changed_ |= table_.erase(key) + asked_.erase(key) > 0;
  } else if (mac && (info.ndm_state & usable_states) != 0) {
    const bool stale = info.ndm_state == NUD_STALE;
    set(key, {stale ? Neighbour::State::stale : Neighbour::State::fresh, *mac});
    if ((info.ndm_state & confirmed_states) != 0) asked_.erase(key);
  } else if (info.ndm_state == NUD_FAILED && asked_.erase(key) > 0) {
    fail(key);
  } else if (!failed_until_.contains(key)) {
    changed_ |= table_.erase(key) > 0;
  }
}

void Neighbours::solicit(const NeighbourKey& key) {
  // Besides being needless, the request would turn a permanent entry into an ordinary one.
  const auto known = table_.find(key);
  if (known != table_.end() && known->second.state != Neighbour::State::stale) return;

  const ndmsg info{
      .ndm_family = family_of(key.address), .ndm_ifindex = key.device, .ndm_flags = NTF_USE};
  NetlinkRequest request(RTM_NEWNEIGH, NLM_F_CREATE, info);
  mnl_attr_put(request.header(), NDA_DST, octets_of(key.address).size(),
               octets_of(key.address).data());
  try {
    netlink_.request(request, "look for the neighbour " + key.address.to_string());
    asked_.insert(key);
  } catch (const Error& error) {
    if (std::exchange(last_refusal_, error.code()) != error.code()) {
      log_line(LogLevel::warning, error.what());
    }
    if (known == table_.end()) fail(key);
  }
}

void Neighbours::set(const NeighbourKey& key, const Neighbour& neighbour) {
  const auto [entry, added] = table_.try_emplace(key, neighbour);
  changed_ |= added || std::exchange(entry->second, neighbour) != neighbour;
  failed_until_.erase(key);
}

void Neighbours::fail(const NeighbourKey& key) {
  set(key, {.state = Neighbour::State::failed});
  failed_until_[key] = Clock::now() + failure_hold;
}

std::optional<Neighbours::Clock::time_point> Neighbours::expire() {
  const auto now = Clock::now();
  std::optional<Clock::time_point> next;
  std::erase_if(failed_until_, [&](const auto& failure) {
    const auto& [key, until] = failure;
    if (until > now) {
      next = std::min(until, next.value_or(until));
      return false;
    }
    changed_ |= table_.erase(key) > 0;
    return true;
  });
  return next;
}

bool Neighbours::take_changed() { return std::exchange(changed_, false); }

}  // namespace syngate::sys
