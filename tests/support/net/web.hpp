// nginx and HAProxy, unmodified, each with a scratch folder. Both listen once constructed.
#pragma once

#include <optional>
#include <string>

#include "net/files.hpp"
#include "net/namespace.hpp"
#include "net/process.hpp"

namespace syngate::net {

struct NginxOptions {
  /// Directives of the one `server` block. "listen ... ssl" gets a self-signed certificate.
  std::string server = "listen 127.0.0.1:8080;";
  unsigned workers = 0;  ///< 0: a single process, which cannot reload.
  std::string cgroup;
};

class Nginx {
 public:
  /// The body of the reply to `GET /`.
  static constexpr const char* page = "hello from nginx\n";

  explicit Nginx(const Namespace& where, const NginxOptions& options = {});

  /// Serves `content` as /files/NAME.
  void publish(const std::string& name, const std::string& content) const;
  [[nodiscard]] std::string certificate() const { return folder_ / "certificate.pem"; }
  [[nodiscard]] Process& process() { return *process_; }

 private:
  TempDir folder_;
  std::optional<Process> process_;
};

/// One thread in TCP mode.
class Haproxy {
 public:
  /// `bind` is the rest of a bind line, such as ":80 tfo"; `backend` is "127.0.0.1:8080".
  /// For MPTCP, pass a Listener's descriptor in `launch` and bind "fd@3". `more` is further lines
  /// of the proxy's section.
  Haproxy(const Namespace& where, const std::string& bind, const std::string& backend,
          const Launch& launch = {}, const std::string& more = {});

  [[nodiscard]] Process& process() { return *process_; }

 private:
  TempDir folder_;
  std::optional<Process> process_;
};

}  // namespace syngate::net
