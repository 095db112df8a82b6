#include "engine/connection_table.hpp"

namespace syngate::engine {
namespace {

// How long a connection may stay silent in a full table.
constexpr Duration silence_allowed = std::chrono::seconds(5);
// An evicted connection frees its place only in its next turn. Evicting several keeps a flood from
// taking every freed place before an honest client retransmits.
constexpr int evicted_at_once = 32;
// A table of this size or less is too small to share.
constexpr std::size_t unshared_table = 16;
// Sources are counted only from three quarters on, so a table with room pays nothing. With this
// many for each new connection, all are counted before seven eighths are taken.
constexpr int counted_at_once = 16;

}  // namespace

ConnectionTable::~ConnectionTable() {
  while (!all_.empty()) destroy(all_.front());
}

Connection& ConnectionTable::make(ServiceId service, const StreamOptions& options, const Flow& flow,
                                  FlowRole role) {
  auto* const connection = new Connection(resources_, service, options, flow, role);
  all_.push_back(*connection);
  if (maybe_silent_ == all_.end()) --maybe_silent_;
  if (uncounted_ == all_.end()) --uncounted_;
  if (in_reserve()) charge(*connection, Charge::reserve);
  count_sources();
  resources_.timeout_budget.set_connections(++size_);
  connection->wake();
  return *connection;
}

bool ConnectionTable::in_reserve() const {
  const std::size_t limit = resources_.limits.connections;
  return limit > unshared_table && size_ >= limit - limit / 8;
}

std::optional<tcp::Counter> ConnectionTable::refusal(const Address& peer) const {
  if (full()) return tcp::Counter::refused_connections;
  return in_reserve() ? shares_.refusal(peer, resources_.limits.connections - size_) : std::nullopt;
}

void ConnectionTable::charge(Connection& connection, Charge how) {
  if (connection.role() != FlowRole::passive || connection.charge() != Charge::none) return;
  connection.set_charge(how);
  shares_.add(connection.peer(), how);
}

void ConnectionTable::count_sources() {
  if (size_ < resources_.limits.connections / 4 * 3) return;
  for (int left = counted_at_once; left > 0 && uncounted_ != all_.end(); --left) {
    charge(*uncounted_++, Charge::source);
  }
}

void ConnectionTable::destroy(Connection& connection) {
  shares_.remove(connection.peer(), connection.charge());
  if (uncounted_ == all_.iterator_to(connection)) ++uncounted_;
  if (maybe_silent_ == all_.iterator_to(connection)) ++maybe_silent_;
  resources_.timeout_budget.set_connections(--size_);
  resources_.agenda.remove(connection);
  delete &connection;
}

// A connection never becomes silent again, so each is looked at once.
void ConnectionTable::evict_silent() {
  for (int left = evicted_at_once; left > 0 && maybe_silent_ != all_.end(); ++maybe_silent_) {
    Connection& connection = *maybe_silent_;
    if (resources_.context.now - connection.made_at() < silence_allowed) return;
    if (!connection.silent()) continue;
    resources_.context.count(tcp::Counter::silent_displaced);
    connection.abort(StreamError::timed_out);
    --left;
  }
}

}  // namespace syngate::engine
