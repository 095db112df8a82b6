// One `syngate upgrade`: it starts the successor, and tells its client how that went.
#pragma once

#include <functional>
#include <memory>

#include "daemon/launcher.hpp"
#include "daemon/reactor.hpp"
#include "daemon/request_server.hpp"

namespace syngate::daemon {

class Upgrade {
 public:
  /// `on_failure` is called once the client has been told why, and may destroy this. Throws
  /// sys::Error.
  Upgrade(Reactor& reactor, const Launcher& launcher, std::shared_ptr<Client> client,
          Reactor::Task on_failure);

  void succeed(pid_t successor, std::size_t connections) const;

 private:
  void fail(const Json& answer);

  Channel report_;
  std::shared_ptr<Client> client_;
  Reactor::Task on_failure_;
  Reactor::Subscription readable_;
  Reactor::Subscription deadline_;
};

}  // namespace syngate::daemon
