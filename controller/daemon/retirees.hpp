// The earlier processes that still serve their open connections, as the serving one sees them.
//
// Each sends its counters over its channel whenever they have changed. It ends when it has no
// connection left, or when that channel closes.
#pragma once

#include <sys/types.h>

#include <functional>
#include <list>

#include "daemon/channel.hpp"
#include "daemon/node.hpp"
#include "daemon/reactor.hpp"

namespace syngate::daemon {

/// A process's own counters and usage, without those of the gate.
Json worker_report(const Snapshot& own);

class Retirees {
 public:
  /// `node` must outlive it.
  Retirees(Reactor& reactor, Node& node) : reactor_(reactor), node_(node) {}
  Retirees(const Retirees&) = delete;
  Retirees& operator=(const Retirees&) = delete;
  /// Has them reset what is left, and waits a moment for their end.
  ~Retirees();

  /// For the next process: these and the caller, as adopt() takes them.
  [[nodiscard]] Json describe(const Snapshot& own) const;
  void lend(sys::LentDescriptors& to) const;
  /// They are the next process's now.
  void let_go() { all_.clear(); }
  /// `last` leads to the process that gave the description.
  void adopt(const Json& description, sys::Descriptors& descriptors, Channel last);
  static std::vector<dataplane::Generation> generations_in(const Json& description);

  /// A number that no process has. Throws sys::Error if there is none.
  [[nodiscard]] std::uint32_t free_generation() const;
  /// Adds what they, and those that have ended, have counted.
  void add_to(Snapshot& sum) const;
  [[nodiscard]] std::size_t connections() const;
  /// For `status`.
  [[nodiscard]] Json report() const;

 private:
  struct Retiree {
    pid_t pid;
    std::string version;
    dataplane::Generation generation;
    Json report;
    Channel channel;
    Reactor::Subscription readable;
  };

  void hear(Retiree& retiree);
  void tell_node();

  Reactor& reactor_;
  Node& node_;
  std::list<Retiree> all_;       ///< The oldest first.
  Json ended_ = Json::object();  ///< The sum of the last reports of those that have ended.
};

}  // namespace syngate::daemon
