#include "dataplane/site.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "dataplane/lowered_mtu.hpp"
#include "sys/error.hpp"
#include "sys/log.hpp"

namespace syngate::dataplane {
namespace {

constexpr std::string_view use_auto = R"(Set attach = "auto".)";

[[noreturn]] void refuse_mode(const sys::Link& link, AttachMode mode, const Obstacle& obstacle) {
  throw sys::Error(fmt::format("attach to {} in {} mode", link.name, to_string(mode)),
                   obstacle.cause, obstacle.remedy.empty() ? use_auto : obstacle.remedy);
}

}  // namespace

Site::Site(const std::string& interface, InterfaceId id, const GateSettings& settings,
           Programs& programs, DeviceTable& table, Phase phase)
    : id_(id),
      wanted_(settings.mode),
      phase_(phase),
      name_(interface),
      state_dir_(settings.state_dir),
      programs_(programs),
      table_(table),
      state_{.link = sys::find_link(interface)} {
  if (!state_.link.ethernet) {
    throw sys::Error("attach to " + interface, "it is not an Ethernet interface");
  }
  if (phase_ == Phase::preparing) {
    inherit(*settings.inheritance);
  } else {
    refuse_second_gate(state_.link, sys::read_links(netlink_));
  }
  changes_.emplace(netlink_, interface, settings.state_dir);
  restore_offloads();
  table_.entry(id_) = {.frame_limit = ~__u32{0}};
}

Site::~Site() {
  if (phase_ == Phase::preparing || phase_ == Phase::switching || phase_ == Phase::retired) return;
  try {
    // A VLAN device may be gone, and its NIC still have the gate.
    if (!sys::read_links(netlink_).contains(state_.link.index)) gates_.clear();
    table_.set_devices(id_, {});
    detach_all_but({});
    restore_offloads();
  } catch (const sys::Error& error) {
    sys::log(sys::LogLevel::error, "{}. Run `syngate detach`.", error.what());
  }
}

void Site::restore_offloads() {
  if (phase_ == Phase::preparing || phase_ == Phase::switching) return;
  for (const std::string& line : changes_->restore_all()) sys::log_line(sys::LogLevel::info, line);
}

void Site::set_handoff(bool wanted) {
  if (!wanted) {
    handoff_.reset();
    return handoff_egress_.reset();
  }
  if (handoff_ || !may_attach()) return;
  const bool behind_gate = gates_.contains({state_.link.index, AttachMode::tc});
  handoff_egress_.emplace(programs_.handoff("sg_withhold"), state_.link, TcPlace::egress);
  handoff_.emplace(programs_.handoff("sg_handoff"), state_.link, TcPlace::handoff,
                   behind_gate ? std::optional(programs_.gate(AttachMode::tc)) : std::nullopt);
}

Topology Site::survey() {
  std::set<int> ours;
  for (const auto& [hook, hold] : gates_) ours.insert(hook.first);
  for (const auto& [hook, link] : inherited_) ours.insert(hook.first);
  return read_topology(netlink_, state_.link.index, table_.lists_vlans(), ours);
}

Placement Site::choose(const Topology& topology) const {
  if (observe(table_.entry(id_).split_headers) == 0) return place(topology, wanted_);
  Placement placement = place(topology, AttachMode::tc);
  placement.obstacle = {Obstacle::Kind::harmful,
                        "the driver keeps frames' headers where XDP cannot read them",
                        "Lower the MTU, or turn the NIC's header split off."};
  return placement;
}

void Site::place_gate() {
  if (phase_ == Phase::preparing) return plan();
  if (!may_attach()) return;
  const bool first = gates_.empty();
  if (!first && state_.mode == AttachMode::tc) {
    state_.link = state_.hooks.front() = sys::read_link(netlink_, state_.link.index);
    return restore_filters();
  }
  const Topology topology = survey();
  Placement placement = choose(topology);
  const bool insists = first && (wanted_ == AttachMode::native || wanted_ == AttachMode::generic);
  if (insists && placement.obstacle && placement.obstacle->kind == Obstacle::Kind::harmful) {
    refuse_mode(state_.link, wanted_, *placement.obstacle);
  }
  if (auto refused = apply(topology, placement)) {
    if (insists) refuse_mode(state_.link, wanted_, *refused);
    placement = place(topology, AttachMode::tc);
    placement.obstacle = std::move(refused);
    apply(topology, placement);
  }
  report(placement);
  restore_filters();
  if (first) count_queues(topology.interface.link);
  if (state_.sockets) state_.sockets->link.tx_queues -= queues_for_xdp_;
}

// Attaching may change the number of queues. Those that virtio_net adds receive like any other, but
// send for XDP alone.
void Site::count_queues(const sys::Link& before) {
  const Topology now = survey();
  const sys::Link& link = now.interface.link;
  state_.workers = worker_count(now);
  queues_for_xdp_ += link.tx_queues - std::min(link.tx_queues, before.tx_queues);
  if (state_.sockets) state_.sockets->link = link;
}

void Site::restore_filters() {
  if (handoff_egress_) handoff_egress_->restore();
  if (handoff_) handoff_->restore();
  if (marker_) marker_->restore();
  for (auto& [index, program] : exits_) program.restore();
  for (auto& [hook, hold] : gates_) {
    if (auto* const filter = std::get_if<TcAttachment>(&hold)) filter->restore();
  }
}

std::optional<Obstacle> Site::apply(const Topology& topology, const Placement& placement) {
  const sys::Link& link = topology.interface.link;
  const AttachMode mode = placement.mode;
  table_.set_devices(id_, placement.words);
  // The new hooks come before the old ones go, so no frame slips between them.
  if (mode == AttachMode::tc) marker_.reset();
  for (const sys::Link& hook : placement.hooks) {
    if (gates_.contains({hook.index, mode})) continue;
    for (const OffloadToStop& offload : placement.before_attaching) changes_->turn_off(offload);
    if (auto refused = attach(topology, hook, mode)) return refused;
  }
  detach_all_but(placement);
  if (!marker_ && !gates_.contains({link.index, mode})) marker_.emplace(link);
  if (mode == AttachMode::tc) restore_offloads();
  for (const OffloadToStop& offload : placement.after_attaching) {
    if (changes_->turn_off(offload)) continue;
    return Obstacle{.cause = fmt::format("{} keeps {} on, and {}", offload.link.name, offload.name,
                                         offload.reason)};
  }
  state_.link = link;
  state_.mode = mode;
  state_.hooks = placement.hooks;
  state_.sockets = placement.sockets;
  return {};
}

void Site::detach_all_but(const Placement& placement) {
  std::optional<LoweredMtu> lowered;
  for (auto gate = gates_.begin(); gate != gates_.end();) {
    const auto [index, mode] = gate->first;
    if (mode == placement.mode &&
        std::ranges::count(placement.hooks, index, &sys::Link::index) != 0) {
      ++gate;
      continue;
    }
    if (mode == AttachMode::native && !lowered) lowered.emplace(netlink_, survey().interface);
    gate = gates_.erase(gate);
  }
  std::erase_if(exits_, [&](const auto& one) {
    return placement.mode == AttachMode::tc || !gates_.contains({one.first, placement.mode});
  });
}

void Site::attach_exit(const sys::Link& hook) {
  try {
    exits_.try_emplace(hook.index, programs_.reply_exit(), hook, TcPlace::handoff);
  } catch (const sys::Error& error) {
    publish(table_.entry(id_).lacks_exit, true);
    sys::log(sys::LogLevel::warning, "stateless replies from {} cannot leave by other devices: {}",
             hook.name, error.what());
  }
}

std::optional<Obstacle> Site::attach(const Topology& topology, const sys::Link& hook,
                                     AttachMode mode) {
  const int program = programs_.gate(mode);
  const std::pair key(hook.index, mode);
  if (mode == AttachMode::tc) {
    gates_.emplace(key, TcAttachment(program, hook, TcPlace::gate));
    return {};
  }
  attach_exit(hook);
  if (sys::Fd link = swap_program(key)) {
    gates_.emplace(key, std::move(link));
    return {};
  }
  const auto bridge = clear_other_mode(hook, mode);
  changes_->expect_side_effects(topology.interface);
  XdpAttempt attempt = attach_xdp(program, hook, mode);
  changes_->note_side_effects();
  if (attempt.link) {
    gates_.emplace(key, std::move(attempt.link));
    return {};
  }
  if (mode == AttachMode::generic) return Obstacle{.cause = attempt.refusal};
  const auto devices = topology.interface.all();
  const auto is_hook = [&](const Device* device) { return device->link.index == hook.index; };
  return refusal(**std::ranges::find_if(devices, is_hook), attempt.refusal);
}

void Site::report(const Placement& placement) {
  if (!placement.obstacle) return reported_.clear();
  const Obstacle& obstacle = *placement.obstacle;
  if (placement.mode == AttachMode::tc) state_.fallback = obstacle;
  if (std::exchange(reported_, obstacle.cause) == obstacle.cause) return;
  if (placement.mode != AttachMode::tc) {
    sys::log(sys::LogLevel::warning, "{}. {}", obstacle.cause, use_auto);
  } else if (obstacle.remedy.empty()) {
    sys::log(sys::LogLevel::info, "the gate runs at TC: {}", obstacle.cause);
  } else {
    sys::log(sys::LogLevel::warning,
             "until its next start the gate runs at TC, which is slower in a flood: {}. {}",
             obstacle.cause, obstacle.remedy);
  }
}

}  // namespace syngate::dataplane
