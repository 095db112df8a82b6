// Keeps the gate's services equal to the ones that it was last given.
#pragma once

#include <set>

#include "dataplane/directory.hpp"
#include "dataplane/maps.hpp"
#include "dataplane/service.hpp"
#include "dataplane/source_lists.hpp"

namespace syngate::dataplane {

/// Refusals throw sys::Error and change nothing.
class ServiceTable {
 public:
  explicit ServiceTable(const Maps& maps);

  [[nodiscard]] const Services& services() const { return services_; }
  [[nodiscard]] const HostFacts& host() const { return host_; }
  void set_services(Services services);
  void set_host(const HostFacts& host);
  void set_pending_limit(ServiceId id, std::uint32_t limit);
  void set_refusing(ServiceId id, bool on);
  void set_uto(ServiceId id, const std::optional<UtoPolicy>& policy);
  [[nodiscard]] std::optional<UtoPolicy> uto(ServiceId id) const;
  [[nodiscard]] ServiceState state(ServiceId id) const;

 private:
  Service& find(ServiceId id);
  void start_afresh(ServiceId id) const;
  void write(ServiceId id, const Service& service) const;

  const Maps& maps_;
  Directory directory_;
  SourceLists lists_;
  Services services_;
  std::set<ServiceId> refusing_;
  HostFacts host_;
};

}  // namespace syngate::dataplane
