// The services that an engine accepts connections for.
#pragma once

#include <vector>

#include "engine/environment.hpp"
#include "wire/check.hpp"
#include "wire/segment.hpp"

namespace syngate::engine {

inline wire::Marks marks_of(const StreamOptions& options) {
  return {options.hop_limit, options.dscp};
}

class Listeners {
 public:
  void listen(ServiceId service, const ListenOptions& options, Acceptor& acceptor) {
    if (!known(service)) by_service_.resize(service + std::size_t{1});
    by_service_[service] = {options, &acceptor};
  }
  /// False if it was not listening. The options stay, for the resets that refuse its clients.
  bool unlisten(ServiceId service) {
    return known(service) && std::exchange(by_service_[service].acceptor, nullptr) != nullptr;
  }
  void set_uto(ServiceId service, const std::optional<UtoPolicy>& policy) {
    if (known(service)) by_service_[service].options.uto = policy;
  }

  /// Null unless the service listens.
  [[nodiscard]] Acceptor* acceptor(ServiceId service) const {
    return known(service) ? by_service_[service].acceptor : nullptr;
  }
  [[nodiscard]] const ListenOptions& options(ServiceId service) const {
    SYNGATE_CHECK(known(service));
    return by_service_[service].options;
  }
  [[nodiscard]] wire::Marks marks(ServiceId service) const {
    return known(service) ? marks_of(options(service)) : wire::Marks{};
  }

 private:
  struct Listener {
    ListenOptions options;
    Acceptor* acceptor = nullptr;
  };

  [[nodiscard]] bool known(ServiceId service) const { return service < by_service_.size(); }

  std::vector<Listener> by_service_;
};

}  // namespace syngate::engine
