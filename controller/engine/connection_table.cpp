#include "engine/connection_table.hpp"

namespace syngate::engine {
namespace {

// How long a connection may stay silent in a full table.
constexpr Duration silence_allowed = std::chrono::seconds(5);
// An evicted connection frees its place only in its next turn. Evicting several keeps a flood from
// taking every freed place before an honest client retransmits.
constexpr int evicted_at_once = 32;

}  // namespace

ConnectionTable::~ConnectionTable() {
  while (!all_.empty()) destroy(all_.front());
}

Connection& ConnectionTable::make(ServiceId service, const StreamOptions& options, const Flow& flow,
                                  FlowRole role) {
  auto* const connection = new Connection(resources_, service, options, flow, role);
  all_.push_back(*connection);
  if (maybe_silent_ == all_.end()) --maybe_silent_;
  resources_.timeout_budget.set_connections(++size_);
  connection->wake();
  return *connection;
}

void ConnectionTable::destroy(Connection& connection) {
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
