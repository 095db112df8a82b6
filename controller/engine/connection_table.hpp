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
  /// The oldest first.
  auto begin() { return all_.begin(); }
  auto end() { return all_.end(); }
  [[nodiscard]] auto begin() const { return all_.begin(); }
  [[nodiscard]] auto end() const { return all_.end(); }

  /// The new connection is ready for its first turn.
  Connection& make(ServiceId service, const StreamOptions& options, const Flow& flow,
                   FlowRole role);
  void destroy(Connection& connection);
  /// Makes room in a full table: resets the oldest connections on which nothing was ever sent.
  void evict_silent();

 private:
  using Connections = List<Connection, ConnectionTable>;

  Resources& resources_;
  Connections all_;
  Connections::iterator maybe_silent_ = all_.end();  ///< None before this one is silent.
  std::size_t size_ = 0;
};

}  // namespace syngate::engine
