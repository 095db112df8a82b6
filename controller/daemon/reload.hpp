// What a running daemon can take from a new file.
#pragma once

#include <string>

#include "config/config.hpp"

namespace syngate::daemon {

inline bool has_unix_backend(const config::Service& service) {
  return service.backend.kind == config::Backend::Kind::unix_socket;
}

/// Throws config::Error for a change that needs a restart, and adds to the warnings of `next`.
void check_reload(const config::Config& running, config::Config& next, const std::string& file);

}  // namespace syngate::daemon
