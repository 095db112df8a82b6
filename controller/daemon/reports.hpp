// The daemon's answers, in the shapes that docs/json.md promises.
#pragma once

#include <optional>
#include <string>

#include "daemon/json.hpp"
#include "daemon/node.hpp"
#include "daemon/source_table.hpp"

namespace syngate::daemon {

/// What `status` says about the process.
struct Presence {
  bool draining = false;
  std::string file;  ///< Empty: started from flags.
};

Json status_report(Node& node, const Snapshot& now, const Presence& presence);
/// With a `service`, the gate's counters and the list of services are narrowed to it.
Json stats_report(Node& node, const Snapshot& now, const std::string& service);
Json connections_report(Node& node, std::size_t limit, const engine::ConnectionFilter& filter);
/// An empty `service` stands for all.
Json sources_report(const Node& node, const SourceTable& table, const std::string& service,
                    std::size_t limit);
Json keys_report(const keys::Keyring& keyring, keys::WallTime now, bool reveal);
Json gate_report(const dataplane::Counters& counters);
Json uto_report(const std::optional<UtoPolicy>& policy);
Json cache_report(const runtime::CacheContents& contents, keys::WallTime now);
/// `lost` counts the matching packets that were left out so far.
Json trace_report(const Node& node, const dataplane::TraceEvent& event, std::uint64_t lost);

}  // namespace syngate::daemon
