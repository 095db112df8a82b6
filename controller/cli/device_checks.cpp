#include "cli/device_checks.hpp"

#include <fmt/format.h>

#include "daemon/translate.hpp"
#include "dataplane/placement.hpp"

namespace syngate::cli {
namespace {

using dataplane::AttachMode;
using dataplane::Obstacle;
using dataplane::Placement;
using dataplane::Topology;

constexpr const char* use_auto = R"(Set attach = "auto".)";

std::string describe_native(const Topology& topology, const Placement& placement) {
  std::vector<std::string_view> names;
  names.reserve(placement.hooks.size());
  for (const sys::Link& hook : placement.hooks) names.emplace_back(hook.name);
  return fmt::format(
      "the gate runs in native XDP on {}{}", fmt::join(names, ", "),
      topology.interface.xdp ? "" : ", if the driver takes it: this kernel does not say");
}

void check_mode(AttachMode wanted, const Topology& topology, const Placement& placement,
                Findings& findings) {
  const std::optional<Obstacle>& obstacle = placement.obstacle;
  const char* const topic = topology.interface.other_program.empty() ? "driver" : "programs";
  if (obstacle && wanted == AttachMode::automatic) {
    const std::string text = "the gate runs at TC: " + obstacle->cause;
    if (obstacle->remedy.empty()) return findings.ok(topic, text);
    findings.warning(topic, text + ". TC is slower in a flood", obstacle->remedy);
  } else if (obstacle && obstacle->kind == Obstacle::Kind::unsuited) {
    findings.warning(topic, obstacle->cause, use_auto);
  } else if (obstacle) {
    findings.problem(topic, obstacle->cause,
                     obstacle->remedy.empty() ? use_auto : obstacle->remedy);
  } else if (wanted == AttachMode::generic) {
    findings.warning("driver",
                     fmt::format("generic XDP turns GRO off for all traffic on {}, or copies each "
                                 "merged frame",
                                 topology.interface.link.name),
                     use_auto);
  } else if (wanted == AttachMode::tc) {
    findings.ok("driver", "the gate runs at TC, which needs nothing of the driver");
  } else {
    findings.ok("driver", describe_native(topology, placement));
  }
}

void check_workers(const Topology& topology, const Placement& placement, Findings& findings) {
  const sys::Link& link = topology.interface.link;
  const unsigned workers = dataplane::worker_count(topology);
  // A running gate may have added queues of its own.
  if (link.channels != sys::Link::Channels::fixed && !topology.interface.has_gate &&
      workers > topology.cpus) {
    findings.warning(
        "queues",
        fmt::format("{} receive queues share {} CPUs, and each has a worker", workers,
                    topology.cpus),
        "Before syngate starts, run: " + dataplane::set_queues_command(link, topology.cpus));
  } else {
    findings.ok("queues",
                fmt::format("{} worker(s) on {} CPU(s), {}", workers, topology.cpus,
                            placement.sockets ? "over AF_XDP" : "over rings and packet sockets"));
  }
}

void check_offloads(const Placement& placement, Findings& findings) {
  const std::size_t before = findings.list.size();
  for (const auto* const list : {&placement.before_attaching, &placement.after_attaching}) {
    for (const auto& [link, name, reason] : *list) {
      findings.ok("offloads", fmt::format("syngate turns {} off on {} while it runs: {}", name,
                                          link.name, reason));
    }
  }
  if (findings.list.size() == before) findings.ok("offloads", "none stands in the way");
}

}  // namespace

void check_device(const config::Config& config, const Topology& topology, Findings& findings) {
  const AttachMode wanted = daemon::gate_settings(config, 1).mode;
  const Placement placement = dataplane::place(topology, wanted);
  check_mode(wanted, topology, placement, findings);
  if (daemon::needs_engine(config)) check_workers(topology, placement, findings);
  findings.ok("mtu", fmt::format("the MTU is {}", topology.interface.link.mtu));
  check_offloads(placement, findings);
}

}  // namespace syngate::cli
