// A Site's part in a hand-over. An XDP link passes to the next process, which swaps its program in
// one step. At TC the next process attaches its own programs in front, and then these go.
#include <bpf/bpf.h>
#include <fmt/core.h>

#include "dataplane/site.hpp"
#include "sys/error.hpp"

namespace syngate::dataplane {
namespace {

std::string link_prefix(InterfaceId id, AttachMode mode) {
  return fmt::format("xdp/{}/{}/", id, to_string(mode));
}

}  // namespace

unsigned Site::lend(sys::LentDescriptors& to) const {
  for (const auto& [hook, hold] : gates_) {
    if (const auto* const link = std::get_if<sys::Fd>(&hold)) {
      to[link_prefix(id_, hook.second) + std::to_string(hook.first)] = link->get();
    }
  }
  return queues_for_xdp_;
}

void Site::inherit(Inheritance& inheritance) {
  for (const AttachMode mode : {AttachMode::native, AttachMode::generic}) {
    const std::string prefix = link_prefix(id_, mode);
    for (auto& [name, link] : inheritance.descriptors) {
      if (!name.starts_with(prefix)) continue;
      inherited_[{std::stoi(name.substr(prefix.size())), mode}] = std::move(link);
    }
  }
  queues_for_xdp_ = inheritance.queues_for_xdp[name_];
}

// The workers start before the swap, on what it will give them. All that takes time is loaded now.
void Site::plan() {
  const Topology topology = survey();
  const Placement placement = choose(topology);
  programs_.gate(placement.mode);
  if (placement.mode != AttachMode::tc) programs_.reply_exit();
  state_.link = topology.interface.link;
  state_.mode = placement.mode;
  state_.hooks = placement.hooks;
  state_.workers = worker_count(topology);
  state_.sockets = placement.sockets;
  if (state_.sockets) state_.sockets->link.tx_queues -= queues_for_xdp_;
}

sys::Fd Site::swap_program(const Hook& hook) {
  auto link = inherited_.extract(hook);
  if (!link) return {};
  sys::check(bpf_link_update(link.mapped().get(), programs_.gate(hook.second), nullptr),
             "swap the gate on " + name_);
  return std::move(link.mapped());
}

std::optional<TcAttachment> Site::clear_other_mode(const sys::Link& hook, AttachMode mode) {
  const auto other = mode == AttachMode::native ? AttachMode::generic : AttachMode::native;
  const auto link = inherited_.extract({hook.index, other});
  if (!link) return std::nullopt;
  TcAttachment bridge(programs_.gate(AttachMode::tc), state_.link, TcPlace::gate);
  sys::check(bpf_link_detach(link.mapped().get()), "change the gate's mode on " + name_);
  return bridge;
}

void Site::enter(Phase next, bool handoff) {
  const Phase last = std::exchange(phase_, next);
  if (next == Phase::switching) {
    set_handoff(handoff);
    place_gate();
  } else if (next == Phase::serving && last == Phase::switching) {
    inherited_.clear();
    if (state_.mode == AttachMode::tc) restore_offloads();
  } else if (next == Phase::serving) {
    resume();
  } else if (next == Phase::yielding) {
    state_.sockets.reset();
  } else if (next == Phase::retired) {
    let_go();
  }
}

// The process that gave up may have swapped or detached the links, and turned offloads off.
void Site::resume() {
  std::erase_if(gates_, [this](const auto& gate) {
    const auto* const link = std::get_if<sys::Fd>(&gate.second);
    return link && bpf_link_update(link->get(), programs_.gate(gate.first.second), nullptr) != 0;
  });
  changes_.emplace(netlink_, name_, state_dir_);
  place_gate();
}

void Site::let_go() {
  gates_.clear();
  exits_.clear();
  marker_.reset();
  set_handoff(false);
}

}  // namespace syngate::dataplane
