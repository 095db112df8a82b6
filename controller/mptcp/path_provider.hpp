// What an MPTCP session needs from the engine.
#pragma once

#include <cstdint>
#include <optional>

#include "tcp/tcb.hpp"

namespace syngate::mptcp {

class PathProvider {
 public:
  virtual ~PathProvider() = default;
  /// A Tcb that will send its SYN with the next flush, or null if there is no route or no port.
  virtual tcp::Tcb* open_subflow(const Address& local, const Endpoint& remote) = 0;
  virtual std::optional<Address> source_for(const Address& remote) = 0;
  /// The host had this address, and has it no longer.
  virtual bool withdrawn(const Address& local) = 0;
  virtual std::uint64_t random() = 0;
};

}  // namespace syngate::mptcp
