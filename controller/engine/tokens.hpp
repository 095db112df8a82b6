// The MPTCP tokens of one worker's server connections, by which a join finds its connection.
#pragma once

#include <unordered_map>

#include "engine/environment.hpp"

namespace syngate::engine {

class Connection;

class Tokens {
 public:
  explicit Tokens(GateTables& gate) : gate_(gate) {}

  /// False if any worker has this token already, or if the gate's table is full.
  bool claim(std::uint32_t token, Connection& connection) {
    if (!gate_.claim_token(token)) return false;
    connections_[token] = &connection;
    return true;
  }
  void release(std::uint32_t token) {
    connections_.erase(token);
    gate_.release_token(token);
  }
  [[nodiscard]] Connection* find(std::uint32_t token) const {
    const auto found = connections_.find(token);
    return found != connections_.end() ? found->second : nullptr;
  }

 private:
  GateTables& gate_;
  std::unordered_map<std::uint32_t, Connection*> connections_;
};

}  // namespace syngate::engine
