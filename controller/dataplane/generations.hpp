// What a gate shares with the gates before and after it (abi/generation.h).
#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <string>
#include <vector>

#include "dataplane/service.hpp"
#include "syngate/abi/flow.h"
#include "syngate/abi/generation.h"
#include "sys/descriptors.hpp"

namespace syngate::dataplane {

class BpfObject;
class Maps;

/// A gate's part in a hand-over.
///
///   new:  preparing --> switching --> serving
///   old:  serving --> offered --> yielding --> retired, or back to serving from either
enum class Phase : std::uint8_t {
  preparing,  ///< It attaches nothing.
  switching,  ///< It is attached, but the earlier gate may yet take its place again.
  serving,
  offered,   ///< It leaves its attachments as they are.
  yielding,  ///< It also leaves the receive queues to the next generation's AF_XDP sockets.
  retired,   ///< It has no attachment, and restores nothing.
};

struct Generation {
  std::uint32_t number = 0;
  std::uint32_t bucket_mask = 0;
  std::uint32_t workers = 0;
};

/// What a new gate gets from the one that it replaces.
struct Inheritance {
  std::uint32_t generation = 0;  ///< The new gate's number.
  sg_table_key table_key{};
  std::map<std::string, unsigned> queues_for_xdp;  ///< By interface.
  sys::Descriptors descriptors;
};

/// What decides whether a service is stateless, and which cookies it accepts.
struct CookieState {
  std::uint64_t stateless_until = 0;
  std::array<std::uint32_t, 2> issued{};
};

/// Before the gate is loaded: has it use the maps that generations share. Throws sys::Error.
void inherit_maps(BpfObject& gate, const Inheritance& inheritance);

/// For the control thread. Failures throw sys::Error.
class Generations {
 public:
  /// `inheritance` is null for the first.
  Generations(const Maps& maps, const BpfObject& gate, const Inheritance* inheritance);

  [[nodiscard]] Generation own() const;
  [[nodiscard]] const sg_table_key& table_key() const;
  /// Lets later gates find this one's flows, and adds the maps that they share.
  void lend(sys::LentDescriptors& to) const;

  /// From now on the frames of these generations' flows go to their workers.
  void set_retired(const std::vector<Generation>& retired);
  /// Frees the tables and rings of a process that has ended.
  void forget(std::uint32_t generation) const;

  [[nodiscard]] CookieState cookie_state(ServiceId id) const;
  /// Keeps the later of each value.
  void merge_cookie_state(ServiceId id, const CookieState& earlier) const;

 private:
  const Maps& maps_;
  const BpfObject& gate_;
};

}  // namespace syngate::dataplane
