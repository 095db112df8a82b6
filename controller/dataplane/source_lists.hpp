// The services' `allow` and `deny` lists in the gate's prefix map.
//
// A changed list is written whole under a new number, and the service then switches to it, so no
// frame ever meets half of a list.
#pragma once

#include <cstdint>
#include <map>
#include <vector>

#include "dataplane/service.hpp"
#include "syngate/abi/service.h"

namespace syngate::dataplane {

class SourceLists {
 public:
  explicit SourceLists(int map) : map_(map) {}

  /// Writes the lists that changed. Those that they replace stay until the next call, for frames
  /// that are in the gate now. A failure changes nothing.
  void update(const Services& services);
  /// For sg_service_config::source_list.
  [[nodiscard]] std::uint32_t number_of(ServiceId id) const;

 private:
  struct List {
    std::uint32_t number = 0;
    std::vector<Prefix> allow;
    std::vector<Prefix> deny;
  };

  void write(const List& list) const;
  void erase(const List& list) const;

  int map_;
  std::uint32_t last_number_ = 0;
  std::map<ServiceId, List> lists_;
  std::vector<List> replaced_;
};

}  // namespace syngate::dataplane
