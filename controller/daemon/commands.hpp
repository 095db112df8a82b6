// Carries out the control socket's requests.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <string_view>

#include "daemon/reports.hpp"
#include "daemon/request.hpp"
#include "daemon/request_server.hpp"

namespace syngate::daemon {

/// What commands need from the daemon's life cycle.
class Lifecycle {
 public:
  [[nodiscard]] virtual Presence presence() const = 0;
  [[nodiscard]] virtual Snapshot snapshot() const = 0;
  virtual const SourceTable& sources() = 0;
  /// Throws if the file was not applied.
  virtual void reload() = 0;
  /// Throws unless this process serves and no hand-over is under way.
  virtual void require_settled() const = 0;
  /// The earlier processes that still serve connections.
  [[nodiscard]] virtual Json retired() const = 0;
  virtual void begin_hand_over(sys::Fd channel) = 0;
  /// `client` hears how it ends.
  virtual void upgrade(std::shared_ptr<Client> client) = 0;
  /// Ends the daemon now. `witness` is let go last, once everything is detached.
  virtual void end(std::shared_ptr<Client> witness) = 0;

 protected:
  ~Lifecycle() = default;
};

class Commands {
 public:
  Commands(Reactor& reactor, Node& node, keys::Keyring& keyring, Lifecycle& lifecycle);

  /// Every failure goes to the client.
  void serve(std::string_view line, const std::shared_ptr<Client>& client);
  void end_trace() { tracing_.reset(); }

 private:
  using ClientPtr = std::shared_ptr<Client>;

  struct Tracing {
    ClientPtr client;
    std::unique_ptr<dataplane::Trace> trace;
    Reactor::Subscription readable;
    std::uint64_t dropped = 0;
  };

  // Each returns the first result, or null if that comes later.
  Json run(const request::Status& request, const ClientPtr& client);
  Json run(const request::Stats& request, const ClientPtr& client);
  Json run(const request::Connections& request, const ClientPtr& client);
  Json run(const request::Sources& request, const ClientPtr& client);
  Json run(const request::Trace& request, const ClientPtr& client);
  Json run(const request::KeyShow& request, const ClientPtr& client);
  Json run(const request::KeySet& request, const ClientPtr& client);
  Json run(const request::KeyRotate& request, const ClientPtr& client);
  Json run(const request::LimitSet& request, const ClientPtr& client);
  Json run(const request::UtoSet& request, const ClientPtr& client);
  Json run(const request::CacheList& request, const ClientPtr& client);
  Json run(const request::CacheFlush& request, const ClientPtr& client);
  Json run(const request::Connect& request, const ClientPtr& client);
  Json run(const request::Reload& request, const ClientPtr& client);
  Json run(const request::Detach& request, const ClientPtr& client);
  Json run(const request::Replace& request, const ClientPtr& client);
  Json run(const request::Upgrade& request, const ClientPtr& client);

  /// Gives the gate the keyring's keys, and reports those.
  Json install_keys(bool reveal);
  void end_abandoned_trace();
  void forward_trace();
  void finish_dial(std::uint64_t number, const Endpoint& remote, StreamError error);

  Reactor& reactor_;
  Node& node_;
  keys::Keyring& keyring_;
  Lifecycle& lifecycle_;
  std::unique_ptr<Tracing> tracing_;
  std::map<std::uint64_t, ClientPtr> dials_;
  std::uint64_t next_dial_ = 0;
};

inline keys::WallTime wall_time() {
  return std::chrono::floor<std::chrono::seconds>(std::chrono::system_clock::now());
}

}  // namespace syngate::daemon
