#include "mptcp/path_manager.hpp"

#include <algorithm>

#include "wire/prefix.hpp"

namespace syngate::mptcp {
namespace {

constexpr std::size_t max_addresses = 32;
constexpr std::uint8_t max_attempts = 4;
// Withdrawn ones count too. Otherwise a server could direct any number of SYNs (RFC 8684 5).
constexpr std::uint8_t max_announcements_followed = 64;

// A peer must not steer SYNs to this host, to a multicast group or to a link-local service.
bool may_lead_to_peer(const Address& address) {
  const auto& bytes = address.bytes;
  if (is_multicast(address) || is_loopback(address) || is_link_local(address)) return false;
  if (!address.is_v4()) return wire::load64(bytes.data()) != 0;
  return bytes[12] != 0 && (bytes[12] != 169 || bytes[13] != 254);
}

}  // namespace

PathManager::PathManager(Owner& owner, PathProvider& provider, tcp::Context& context,
                         const CapableHandshake& capable, const MptcpOptions& options,
                         const Flow& first)
    : owner_(owner),
      provider_(provider),
      context_(context),
      capable_(capable),
      first_(first),
      join_initial_(options.join_initial) {
  for (const auto& address : options.addresses) {
    const bool same_port = address.port == 0 || address.port == first.local.port;
    if (address.address == first.local.address && (same_port || !capable.is_server())) {
      first_is_backup_ = address.backup;
    } else if (locals_.size() < max_subflows - 1) {
      locals_.push_back({address, static_cast<std::uint8_t>(locals_.size() + 1), true});
      provider.withdrawn(address.address);  // From here on the host watches it.
    }
  }
  provider.withdrawn(first.local.address);
}

PathManager::Local& PathManager::local_for(const Endpoint& endpoint) {
  const auto port_of = [&](const Local& local) {
    return local.address.port != 0 ? local.address.port : first_.local.port;
  };
  const auto found = std::ranges::find_if(locals_, [&](const Local& local) {
    return local.address.address == endpoint.address &&
           (!capable_.is_server() || port_of(local) == endpoint.port);
  });
  if (found != locals_.end()) return *found;
  const bool is_first = endpoint.address == first_.local.address &&
                        (!capable_.is_server() || endpoint.port == first_.local.port);
  const auto id = static_cast<std::uint8_t>(is_first ? 0 : max_subflows + locals_.size());
  provider_.withdrawn(endpoint.address);
  return locals_.emplace_back(
      Local{{endpoint.address, endpoint.port, is_first && first_is_backup_}, id});
}

SubflowEnds PathManager::ends_for(const Endpoint& local) {
  if (local == first_.local) return {.local_backup = first_is_backup_};
  const auto& known = local_for(local);
  return {.local_id = known.id, .local_backup = known.address.backup};
}

bool PathManager::accepts_join(const Endpoint& local) const {
  return locals_.size() < max_addresses && (join_initial_ || local != first_.local);
}

void PathManager::start() {
  const bool may_join_first = capable_.peer_takes_initial_joins();
  priority_due_ = first_is_backup_;
  if (!capable_.is_server()) {
    join_initial_ = may_join_first;
    if (may_join_first) pairings_.push_back({first_.local.address, first_.remote, 0, 0, never});
  }
  for (auto& local : locals_) {
    if (!local.configured || provider_.withdrawn(local.address.address)) continue;
    if (capable_.is_server()) {
      local.signal_at = Instant::min();
    } else if (may_join_first && local.address.address.is_v4() == first_.remote.address.is_v4()) {
      pairings_.push_back({local.address.address, first_.remote});
    }
  }
}

void PathManager::on_announcement(const wire::AddAddress& option) {
  const auto same_id = [&](const auto& echo) { return echo.id == option.id; };
  if (echoes_.size() < max_subflows && std::ranges::none_of(echoes_, same_id)) {
    echoes_.push_back({option.id, option.endpoint});
  }
  const auto& [address, port] = option.endpoint;
  if (capable_.is_server() || !may_lead_to_peer(address)) return;
  const Endpoint remote{address, port != 0 ? port : first_.remote.port};
  bool news = join_initial_ || remote != first_.remote;
  for (auto& pairing : pairings_) {
    if (pairing.remote == remote) plan(pairing, 0s);
    // An id keeps its address until it is removed.
    const bool id_taken = pairing.remote_id == option.id && pairing.remote.address != address;
    news &= pairing.remote != remote && !id_taken;
  }
  if (!news || pairings_.size() >= 2 * max_subflows || followed_ == max_announcements_followed)
    return;
  ++followed_;
  pair_with(remote, option.id);
}

// The source is a configured address that has no subflow planned yet, or else the routing table's.
void PathManager::pair_with(const Endpoint& remote, std::uint8_t id) {
  auto source = provider_.source_for(remote.address);
  for (const auto& local : locals_) {
    const auto& address = local.address.address;
    const auto has_local = [&](const Pairing& pairing) { return pairing.local == address; };
    if (local.configured && !local.withdrawn && address.is_v4() == remote.address.is_v4() &&
        std::ranges::none_of(pairings_, has_local)) {
      source = address;
      break;
    }
  }
  if (source && locals_.size() < max_addresses) pairings_.push_back({*source, remote, id});
}

void PathManager::on_echo(const wire::AddAddress& option) {
  for (auto& local : locals_) {
    if (local.id != option.id || local.address.address != option.endpoint.address ||
        local.withdrawn || local.signal_at == never) {
      continue;
    }
    local.signal_at = never;
    context_.count(tcp::Counter::mptcp_addresses_echoed);
  }
}

void PathManager::on_removal(std::uint8_t id) {
  std::erase_if(pairings_, [id](const Pairing& pairing) { return pairing.remote_id == id; });
}

void PathManager::plan(Pairing& pairing, Duration wait) {
  if (pairing.attempts < max_attempts && !owner_.has_subflow(pairing.local, pairing.remote)) {
    pairing.try_at = std::min(pairing.try_at, context_.now + wait);
  }
}

void PathManager::on_broken(const Flow& flow) {
  for (auto& pairing : pairings_) {
    if (pairing.local == flow.local.address && pairing.remote == flow.remote) {
      plan(pairing, 1s * (1 << pairing.attempts));
    }
  }
}

void PathManager::join_due_by(Instant time) {
  if (capable_.awaits_dss()) return;
  for (auto& pairing : pairings_) {
    if (pairing.try_at > time) continue;
    pairing.try_at = never;
    if (owner_.has_subflow(pairing.local, pairing.remote)) continue;
    ++pairing.attempts;
    owner_.join(pairing.local, pairing.remote, pairing.remote_id);
  }
}

void PathManager::check_addresses() {
  if (provider_.withdrawn(first_.local.address)) local_for(first_.local);
  for (auto& local : locals_) {
    const bool gone = provider_.withdrawn(local.address.address);
    if (std::exchange(local.withdrawn, gone) == gone) continue;
    local.attempts = 0;
    local.signal_at = gone || (local.configured && capable_.is_server()) ? Instant::min() : never;
    for (auto& pairing : pairings_) {
      if (pairing.local != local.address.address) continue;
      pairing.attempts = gone ? max_attempts : 0;
      pairing.try_at = gone ? never : Instant::min();
    }
    if (gone) owner_.drop_subflows_on(local.address.address);
  }
}

// One announcement at a time: several would be duplicate ACKs in a row (3.4.1), and Linux takes
// only one of them.
std::size_t PathManager::next_signal() const {
  const auto urgency = [](const Local& local) {
    return local.signal_at == never ? 0 : local.withdrawn ? 2 : 1;
  };
  return static_cast<std::size_t>(std::ranges::max_element(locals_, {}, urgency) - locals_.begin());
}

bool PathManager::signal(Local& local, Subflow& via) {
  wire::OptionWriter options;
  if (local.withdrawn) {
    wire::write_remove_address(options, local.id);
  } else {
    wire::AddAddress option{local.id, {local.address.address, local.address.port}};
    option.hmac = address_hmac(capable_.local_key(), capable_.remote_key(), option);
    wire::write(options, option);
  }
  if (!via.send_signal(options)) return false;
  const auto wait = via.tcb().sender().rtt().rto(++local.attempts);
  // Nothing confirms a removal, and the peer finds out by itself if it is lost.
  const bool again = !local.withdrawn && local.attempts < max_attempts;
  local.signal_at = again ? context_.now + wait : never;
  return true;
}

bool PathManager::flush(Subflow& via) {
  const auto now = context_.now;
  join_due_by(now);
  for (; !echoes_.empty(); echoes_.pop_back()) {
    wire::OptionWriter options;
    wire::write(options, echoes_.back());
    if (!via.send_signal(options)) return false;
  }
  if (priority_due_ && via.is_initial()) {
    wire::OptionWriter options;
    wire::write_priority(options, true);
    if (!via.send_signal(options)) return false;
    priority_due_ = false;
  }
  for (auto index = next_signal(); index < locals_.size() && locals_[index].signal_at <= now;
       index = next_signal()) {
    if (!signal(locals_[index], via)) return false;
  }
  return true;
}

Instant PathManager::deadline() const {
  Instant first = locals_.empty() ? never : locals_[next_signal()].signal_at;
  // A signal that flush() could not send waits for room in the device, and needs no timer.
  if (first <= context_.now) first = never;
  if (capable_.awaits_dss()) return first;
  for (const auto& pairing : pairings_) first = std::min(first, pairing.try_at);
  return first;
}

}  // namespace syngate::mptcp
