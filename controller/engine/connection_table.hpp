// Owns an engine's connections, within the limit on their number.
#pragma once

#include "engine/connection.hpp"

namespace syngate::engine {

class ConnectionTable {
 public:
  explicit ConnectionTable(Resources& resources) : resources_(resources) {}
  ConnectionTable(const ConnectionTable&) = delete;
  ConnectionTable& operator=(const ConnectionTable&) = delete;
  ~ConnectionTable();

  [[nodiscard]] std::size_t size() const { return size_; }
  [[nodiscard]] bool full() const { return size_ >= resources_.limits.connections; }
  /// Why the table has no place for this client. None if it has one.
  [[nodiscard]] std::optional<tcp::Counter> refusal(const Address& peer) const;
  /// The oldest first.
  auto begin() { return all_.begin(); }
  auto end() { return all_.end(); }
  [[nodiscard]] auto begin() const { return all_.begin(); }
  [[nodiscard]] auto end() const { return all_.end(); }

  /// The new connection is ready for its first turn.
  Connection& make(ServiceId service, const StreamOptions& options, const Flow& flow,
                   FlowRole role);
  void destroy(Connection& connection);
  /// Makes room for a refused client: resets the oldest connections on which nothing was ever sent.
  void evict_silent();

 private:
  using Connections = List<Connection, ConnectionTable>;

  [[nodiscard]] bool in_reserve() const;
  void charge(Connection& connection, Charge how);
  void count_sources();

  Resources& resources_;
  Connections all_;
  Connections::iterator maybe_silent_ = all_.end();  ///< None before this one is silent.
  Connections::iterator uncounted_ = all_.end();     ///< All before this one are in `shares_`.
  SourceShares shares_;
  std::size_t size_ = 0;
};

}  // namespace syngate::engine
