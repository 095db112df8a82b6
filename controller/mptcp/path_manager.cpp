#include "mptcp/path_manager.hpp"

#include <algorithm>

#include "mptcp/session.hpp"

namespace syngate::mptcp {
namespace {

constexpr std::size_t most_addresses = 32;
constexpr std::uint8_t most_attempts = 4;

}  // namespace

PathManager::PathManager(Session& session, const MptcpOptions& options, const Flow& first)
    : session_(session), first_(first), join_initial_(options.join_initial) {
  for (const auto& address : options.addresses) {
    const bool same_port = address.port == 0 || address.port == first.local.port;
    if (address.address == first.local.address && (same_port || !session.is_server())) {
      first_is_backup_ = address.backup;
    } else if (locals_.size() < most_subflows - 1) {
      locals_.push_back({address, static_cast<std::uint8_t>(locals_.size() + 1), true});
      session.host().withdrawn(address.address);  // From here on the host watches it.
    }
  }
  session.host().withdrawn(first.local.address);
}

PathManager::Local& PathManager::local_for(const Endpoint& endpoint) {
  const auto port_of = [&](const Local& local) {
    return local.address.port != 0 ? local.address.port : first_.local.port;
  };
  const auto found = std::ranges::find_if(locals_, [&](const Local& local) {
    return local.address.address == endpoint.address &&
           (!session_.is_server() || port_of(local) == endpoint.port);
  });
  if (found != locals_.end()) return *found;
  const bool is_first = endpoint.address == first_.local.address &&
                        (!session_.is_server() || endpoint.port == first_.local.port);
  const auto id = static_cast<std::uint8_t>(is_first ? 0 : most_subflows + locals_.size());
  session_.host().withdrawn(endpoint.address);
  return locals_.emplace_back(
      Local{{endpoint.address, endpoint.port, is_first && first_is_backup_}, id});
}

SubflowEnds PathManager::ends_for(const Endpoint& local) {
  if (local == first_.local) return {.local_backup = first_is_backup_};
  const auto& known = local_for(local);
  return {.local_id = known.id, .local_backup = known.address.backup};
}

bool PathManager::accepts_join(const Endpoint& local) const {
  return locals_.size() < most_addresses && (join_initial_ || local != first_.local);
}

void PathManager::start(bool may_join_first) {
  priority_due_ = first_is_backup_;
  for (auto& local : locals_) {
    if (!local.configured || session_.host().withdrawn(local.address.address)) continue;
    if (session_.is_server()) {
      local.signal_at = Instant::min();
    } else if (may_join_first && local.address.address.is_v4() == first_.remote.address.is_v4()) {
      pairings_.push_back({local.address.address, first_.remote});
    }
  }
}

void PathManager::on_announcement(const wire::AddAddress& option) {
  const auto same_id = [&](const auto& echo) { return echo.id == option.id; };
  if (echoes_.size() < most_subflows && std::ranges::none_of(echoes_, same_id)) {
    echoes_.push_back({option.id, option.endpoint});
  }
  if (session_.is_server()) return;
  const auto& [address, port] = option.endpoint;
  pair_with({address, port != 0 ? port : first_.remote.port}, option.id);
}

// A configured address that has no partner yet comes first, and then the routes' choice.
void PathManager::pair_with(const Endpoint& remote, std::uint8_t id) {
  const auto has_remote = [&](const Pairing& pairing) { return pairing.remote == remote; };
  if (pairings_.size() >= most_subflows || std::ranges::any_of(pairings_, has_remote)) return;
  auto source = session_.host().source_for(remote.address);
  for (const auto& local : locals_) {
    const auto& address = local.address.address;
    const auto has_local = [&](const Pairing& pairing) { return pairing.local == address; };
    if (local.configured && address.is_v4() == remote.address.is_v4() &&
        std::ranges::none_of(pairings_, has_local)) {
      source = address;
      break;
    }
  }
  if (source && locals_.size() < most_addresses) pairings_.push_back({*source, remote, id});
}

void PathManager::on_echo(const wire::AddAddress& option) {
  for (auto& local : locals_) {
    if (local.id != option.id || local.address.address != option.endpoint.address ||
        local.withdrawn || local.signal_at == never) {
      continue;
    }
    local.signal_at = never;
    session_.context().count(tcp::Counter::mptcp_addresses_echoed);
  }
}

void PathManager::on_removal(std::uint8_t id) {
  std::erase_if(pairings_, [id](const Pairing& pairing) { return pairing.remote_id == id; });
}

void PathManager::check_addresses() {
  auto& host = session_.host();
  if (host.withdrawn(first_.local.address)) local_for(first_.local);
  for (auto& local : locals_) {
    const bool gone = host.withdrawn(local.address.address);
    if (std::exchange(local.withdrawn, gone) == gone) continue;
    local.attempts = 0;
    local.signal_at = gone || (local.configured && session_.is_server()) ? Instant::min() : never;
    for (auto& pairing : pairings_) {
      if (pairing.local == local.address.address) pairing.attempts = gone ? most_attempts : 0;
    }
    if (gone) session_.drop_subflows_on(local.address.address);
  }
}

bool PathManager::wanted(const Pairing& pairing) const {
  return pairing.attempts < most_attempts && !session_.has_subflow(pairing.local, pairing.remote);
}

bool PathManager::signal(Local& local, Subflow& via) {
  wire::OptionWriter options;
  if (local.withdrawn) {
    wire::write_remove_address(options, local.id);
  } else {
    wire::AddAddress option{local.id, {local.address.address, local.address.port}};
    option.hmac = address_hmac(session_.local_key(), *session_.remote_key(), option);
    wire::write(options, option);
  }
  if (!via.send_signal(options)) return false;
  const auto wait = via.tcb().sender().rtt().timeout(++local.attempts);
  // Nothing confirms a removal, and the peer finds out by itself if it is lost.
  const bool again = !local.withdrawn && local.attempts < most_attempts;
  local.signal_at = again ? session_.context().now + wait : never;
  return true;
}

bool PathManager::flush(Subflow& via) {
  const auto now = session_.context().now;
  for (std::size_t index = 0; index < pairings_.size(); ++index) {
    auto& pairing = pairings_[index];
    if (pairing.try_at > now || !wanted(pairing)) continue;
    pairing.try_at = now + 2s * (1 << pairing.attempts++);
    session_.join(pairing.local, pairing.remote, pairing.remote_id);
  }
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
  return std::ranges::all_of(
      locals_, [&](Local& local) { return local.signal_at > now || signal(local, via); });
}

Instant PathManager::deadline() const {
  Instant first = never;
  for (const auto& local : locals_) first = std::min(first, local.signal_at);
  for (const auto& pairing : pairings_) {
    if (wanted(pairing)) first = std::min(first, pairing.try_at);
  }
  return first;
}

}  // namespace syngate::mptcp
