// Follows the local addresses that MPTCP uses, to learn when the host loses one.
#pragma once

#include <map>
#include <utility>

#include "engine/environment.hpp"

namespace syngate::engine {

class AddressWatch {
 public:
  explicit AddressWatch(const Network& network) : network_(network) {}

  /// The host had this address, and has it no longer. The first call starts to watch it. An address
  /// that the host never had is served some other way, such as on loopback.
  bool withdrawn(const Address& local) {
    auto found = addresses_.find(local);
    if (found == addresses_.end()) {
      if (addresses_.size() == max_addresses) return false;
      const State state = network_.has_address(local) ? State::present : State::never_seen;
      found = addresses_.emplace(local, state).first;
    }
    return found->second == State::withdrawn;
  }

  /// Looks at each address again. True if one has come or gone.
  bool refresh() {
    bool changed = false;
    for (auto& [address, state] : addresses_) {
      const bool present = network_.has_address(address);
      if (present == (state == State::present)) continue;
      state = present ? State::present : State::withdrawn;
      changed = true;
    }
    return changed;
  }

 private:
  enum class State : std::uint8_t { never_seen, present, withdrawn };

  /// A service that listens on a whole prefix can be reached at any number of addresses.
  static constexpr std::size_t max_addresses = 4096;

  const Network& network_;
  std::map<Address, State> addresses_;
};

}  // namespace syngate::engine
