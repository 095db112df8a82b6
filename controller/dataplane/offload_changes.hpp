// The offloads that went off for the gate's sake, kept so that even a crash cannot lose them.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "dataplane/placement.hpp"
#include "sys/netlink.hpp"

namespace syngate::dataplane {

struct StoppedOffload {
  int device = 0;
  std::string name;

  friend bool operator==(const StoppedOffload&, const StoppedOffload&) = default;
};

/// None if the text is damaged or of an unknown version, and empty if it is of another boot.
std::optional<std::vector<StoppedOffload>> parse_stopped_offloads(const std::string& text,
                                                                  std::string_view boot);

class OffloadChanges {
 public:
  /// Reads what an earlier process recorded for this interface, namespace and boot. Without a
  /// `state_dir` the record is kept in memory alone. Throws sys::Error.
  OffloadChanges(sys::Netlink& netlink, const std::string& interface, const std::string& state_dir);

  /// Logs the change. False if the driver keeps it on. Throws sys::Error.
  bool turn_off(const OffloadToStop& offload);
  /// Attaching turns LRO and hardware GRO off, and detaching leaves them so. Call these around it.
  void expect_side_effects(const Device& interface);
  void note_side_effects();

  /// Turns them on again, and returns a line about each.
  std::vector<std::string> restore_all();

 private:
  void store() const;

  sys::Netlink& netlink_;
  std::string path_;
  std::vector<StoppedOffload> stopped_;
  std::vector<OffloadToStop> expected_;
};

}  // namespace syngate::dataplane
