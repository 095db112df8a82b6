#include "daemon/reload.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <unistd.h>

#include <cerrno>
#include <tuple>

namespace syngate::daemon {
namespace {

/// The first key that differs among those which only a start can apply, or nothing.
std::string_view fixed_key_that_differs(const config::Config& a, const config::Config& b) {
  const auto limits = [](const engine::Limits& l) {
    return std::tie(l.connections, l.half_open, l.half_open_joins, l.time_wait, l.buffer_memory,
                    l.connection_buffer, l.long_timeouts_per_peer, l.resets_per_second);
  };
  if (a.interfaces != b.interfaces) return "interface";
  if (a.attach != b.attach) return "attach";
  if (a.state_dir != b.state_dir) return "state_dir";
  if (a.run_dir != b.run_dir) return "run_dir";
  if (limits(a.limits) != limits(b.limits)) return "[limits]";
  if (a.workers.cpus != b.workers.cpus || a.workers.busy_poll != b.workers.busy_poll ||
      a.workers.zero_copy != b.workers.zero_copy) {
    return "[workers]";
  }
  return {};
}

void warn_of_closed_backends(config::Config& config, const std::string& file) {
  for (const config::Service& service : config.services) {
    if (has_unix_backend(service) &&
        ::faccessat(AT_FDCWD, service.backend.path.c_str(), W_OK, AT_EACCESS) != 0 &&
        errno == EACCES) {
      config.warnings.push_back(fmt::format(
          "{}: {} belongs to another user, and the daemon gave up the right to use it "
          "when it started without a unix: backend; restart it, or run `syngate upgrade`",
          file, service.backend.path));
    }
  }
}

std::vector<Endpoint> own_sockets(const config::Config& config) {
  std::vector<Endpoint> endpoints;
  if (config.metrics) endpoints.push_back(*config.metrics);
  for (const config::Forward& forward : config.forwards) endpoints.push_back(forward.listen);
  return endpoints;
}

bool covers(const Address& wide, const Address& narrow) {
  return wide == Address{} || (is_unspecified(wide) && wide.is_v4() == narrow.is_v4());
}

/// The old socket stays open until the new one is, and Linux lets the two not overlap.
void refuse_overlaps(const config::Config& running, const config::Config& next,
                     const std::string& file) {
  const std::vector<Endpoint> sockets = own_sockets(running);
  for (const Endpoint& wanted : own_sockets(next)) {
    for (const Endpoint& held : sockets) {
      if (held.port != wanted.port || held == wanted) continue;
      if (!covers(held.address, wanted.address) && !covers(wanted.address, held.address)) continue;
      throw config::Error(fmt::format(
          "{}: {} overlaps {}, on which the daemon listens; reload once without either, or restart",
          file, wanted.to_string(), held.to_string()));
    }
  }
}

}  // namespace

void check_reload(const config::Config& running, config::Config& next, const std::string& file) {
  if (const auto key = fixed_key_that_differs(next, running); !key.empty()) {
    const bool by_upgrade = key == "attach" || key.starts_with('[');
    throw config::Error(
        fmt::format("{}: a change of {} needs a restart{}", file, key,
                    by_upgrade ? ", or `syngate upgrade`, which drops nothing" : ""));
  }
  refuse_overlaps(running, next, file);
  warn_of_closed_backends(next, file);
}

}  // namespace syngate::daemon
