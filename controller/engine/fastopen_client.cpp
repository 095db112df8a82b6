#include "engine/fastopen_client.hpp"

namespace syngate::engine {
namespace {

using tcp::Counter;

std::uint16_t mss_within(std::uint16_t mtu, const Flow& flow) {
  return static_cast<std::uint16_t>(mtu - wire::header_overhead(flow.local.address));
}

std::optional<FastOpenFailure> failure_of(const tcp::Tcb& tcb) {
  const auto& handshake = tcb.handshake();
  const auto& fastopen = handshake.fastopen();
  if (handshake.saw_icmp_error()) return FastOpenFailure::icmp;
  if (fastopen.data_accepted > 0) return std::nullopt;
  // A new cookie in the SYN-ACK shows that Fast Open works, and that ours had only expired.
  const auto& received = fastopen.received;
  if (received && received->length > 0 &&
      !std::ranges::equal(received->cookie(), fastopen.offered->cookie())) {
    return std::nullopt;
  }
  if (handshake.timeouts() > 0) return FastOpenFailure::silence;
  if (!tcb.ever_synchronized()) return std::nullopt;
  if (fastopen.data_sent > 0) return FastOpenFailure::data_not_acknowledged;
  // A server that ignores kind 34 is asked once more, with kind 254.
  const bool last_request = fastopen.offered->length == 0 && fastopen.offered->experimental;
  return last_request ? std::optional(FastOpenFailure::no_cookie) : std::nullopt;
}

void update_entry(CachedCookie& entry, const tcp::Tcb& tcb) {
  const auto& handshake = tcb.handshake();
  const auto& fastopen = handshake.fastopen();
  if (const auto& received = fastopen.received; received && received->length > 0) {
    entry.cookie = received->bytes;
    entry.length = received->length;
    entry.experimental = received->experimental;
  } else if (fastopen.offered->length == 0 && handshake.transmissions() == 1) {
    entry.experimental = !fastopen.offered->experimental;
  }
  const auto mtu = std::min<std::uint16_t>(tcb.transmitter().path_mtu(), 1500);
  entry.mss = std::min(handshake.peer_mss(), mss_within(mtu, tcb.flow()));
  if (tcb.sender().rtt().known()) entry.rtt = tcb.sender().rtt().srtt();
}

}  // namespace

void plan_fastopen(CookieCache& cache, tcp::Context& context, const Flow& flow, Duration wait,
                   tcp::ActiveOpen& how) {
  if (cache.blocked(flow.local.address, flow.remote)) {
    return context.count(Counter::fastopen_blocked);
  }
  const auto entry = cache.find(flow.local.address, flow.remote.address).value_or(CachedCookie{});
  const auto length = std::min<std::uint8_t>(entry.length, 16);
  how.fastopen = {entry.cookie, length, entry.experimental};
  how.cached_rtt = entry.rtt;
  if (length == 0) return;
  const std::uint16_t unknown = flow.local.address.is_v4() ? 536 : 1220;
  how.cached_mss = entry.mss != 0 ? std::min(entry.mss, mss_within(1500, flow)) : unknown;
  how.data_wait = wait;
}

void learn_fastopen(CookieCache& cache, tcp::Context& context, const tcp::Tcb& tcb) {
  const auto& handshake = tcb.handshake();
  const auto& fastopen = handshake.fastopen();
  if (!fastopen.offered || handshake.transmissions() == 0) return;
  const auto& [local, remote] = tcb.flow();
  const bool got_cookie = fastopen.received && fastopen.received->length > 0;
  if (fastopen.offered->length == 0) context.count(Counter::fastopen_cookie_requests);
  if (fastopen.data_sent > 0) context.count(Counter::fastopen_data_sent);
  if (fastopen.data_accepted > 0) context.count(Counter::fastopen_data_accepted);
  if (got_cookie) context.count(Counter::fastopen_cookies_cached);

  if (tcb.ever_synchronized()) {
    auto entry = cache.find(local.address, remote.address).value_or(CachedCookie{});
    update_entry(entry, tcb);
    cache.store(local.address, remote.address, entry);
  }
  if (const auto failure = failure_of(tcb)) {
    context.count(Counter::fastopen_failures);
    cache.note_failure(local.address, remote, *failure);
  } else if (fastopen.data_accepted > 0) {
    cache.note_success(local.address, remote);
  }
}

void learn_path_mtu(CookieCache& cache, const tcp::Tcb& tcb) {
  const auto& [local, remote] = tcb.flow();
  const auto mss = mss_within(tcb.transmitter().path_mtu(), tcb.flow());
  auto entry = cache.find(local.address, remote.address);
  if (!entry || entry->mss <= mss) return;
  entry->mss = mss;
  cache.store(local.address, remote.address, *entry);
}

}  // namespace syngate::engine
