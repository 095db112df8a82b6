#include "dataplane/sites.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <exception>

#include "dataplane/host.hpp"
#include "sys/error.hpp"
#include "sys/log.hpp"
#include "sys/port_leases.hpp"

namespace syngate::dataplane {

void Sites::add(const std::string& name) {
  if (slots_.size() == SG_MAX_INTERFACES) {
    throw sys::Error("attach to " + name,
                     fmt::format("the most is {} interfaces", SG_MAX_INTERFACES));
  }
  if (slots_.empty()) netlink_.emplace(NETLINK_ROUTE);
  slots_.push_back({name});
  try {
    open(static_cast<InterfaceId>(slots_.size() - 1), sys::read_links(*netlink_));
  } catch (const sys::Error&) {
    slots_.pop_back();
    throw;
  }
}

void Sites::open(InterfaceId id, const sys::Links& links) {
  Slot& slot = slots_[id];
  refuse_overlap(slot.name, links);
  slot.site = std::make_unique<Site>(slot.name, id, settings_, programs_, devices_, phase_);
  tell_of_host(sys::read_links(*netlink_));
  slot.site->set_handoff(handoff_);
  slot.site->place_gate();
}

// A frame that met the gate twice would be counted twice.
void Sites::refuse_overlap(const std::string& name, const sys::Links& links) const {
  const sys::Link* const link = sys::link_named(links, name);
  for (const Slot& slot : slots_) {
    if (link == nullptr || !slot.site) continue;
    const sys::Link& other = slot.site->state().link;
    if (sys::rests_on(links, link->index, other.index) ||
        sys::rests_on(links, other.index, link->index)) {
      throw sys::Error("attach to " + name,
                       fmt::format("it shares its frames with {}, which has the gate", other.name),
                       "Name only one of the two.");
    }
  }
}

void Sites::reopen(InterfaceId id, const sys::Links& links) {
  Slot& slot = slots_[id];
  try {
    open(id, links);
    slot.failure.clear();
    sys::log(sys::LogLevel::info, "{} is back, and is served again", slot.name);
  } catch (const sys::Error& error) {
    slot.site.reset();
    if (std::exchange(slot.failure, error.what()) != error.what()) {
      sys::log(sys::LogLevel::warning, "{}; trying again every second", error.what());
    }
  }
}

void Sites::tell_of_host(const sys::Links& links) {
  HostFacts all{.ephemeral_ports = sys::ephemeral_ports()};
  InterfaceId id = 0;
  for (const int index : indices()) {
    if (links.contains(index)) {
      const HostFacts host = read_host(*netlink_, links, index);
      devices_.set_interface(id, host);
      append_new(all.addresses, host.addresses);
      append_new(all.broadcasts, host.broadcasts);
      std::ranges::copy(host.other_macs, std::back_inserter(all.other_macs));
    }
    ++id;
  }
  services_.set_host(all);
}

void Sites::refresh() {
  if (slots_.empty()) return;
  const sys::Links links = sys::read_links(*netlink_);
  for (Slot& slot : slots_) {
    if (!slot.site || links.contains(slot.site->state().link.index)) continue;
    slot.site.reset();
    sys::log(sys::LogLevel::warning, "the interface {} is gone", slot.name);
  }
  tell_of_host(links);
  std::exception_ptr failure;
  for (std::size_t id = 0; id < slots_.size(); ++id) {
    try {
      if (slots_[id].site) {
        slots_[id].site->place_gate();
      } else if (phase_ == Phase::serving && sys::link_named(links, slots_[id].name) != nullptr) {
        reopen(static_cast<InterfaceId>(id), links);
      }
    } catch (const sys::Error& error) {
      // The next look finds that it is gone.
      if (error.code() != ENODEV) failure = std::current_exception();
    }
  }
  if (failure) std::rethrow_exception(failure);
}

void Sites::set_handoff(bool wanted) {
  for (const Slot& slot : slots_) {
    if (slot.site) slot.site->set_handoff(wanted);
  }
  handoff_ = wanted;
}

// Each gate is swapped, or put back, whatever becomes of the others.
void Sites::enter(Phase phase) {
  phase_ = phase;
  std::exception_ptr failure;
  for (const Slot& slot : slots_) {
    try {
      if (slot.site) slot.site->enter(phase, handoff_);
    } catch (const sys::Error&) {
      failure = std::current_exception();
    }
  }
  if (failure) std::rethrow_exception(failure);
}

std::map<std::string, unsigned> Sites::lend(sys::LentDescriptors& to) const {
  std::map<std::string, unsigned> queues_for_xdp;
  for (const Slot& slot : slots_) {
    if (slot.site) queues_for_xdp[slot.name] = slot.site->lend(to);
  }
  return queues_for_xdp;
}

std::vector<InterfaceState> Sites::states() const {
  std::vector<InterfaceState> states;
  states.reserve(slots_.size());
  for (const Slot& slot : slots_) {
    states.push_back(slot.site ? slot.site->state()
                               : InterfaceState{.link = {.name = slot.name},
                                                .mode = settings_.mode,
                                                .present = false});
  }
  return states;
}

std::vector<int> Sites::indices() const {
  std::vector<int> indices;
  indices.reserve(slots_.size());
  for (const Slot& slot : slots_) indices.push_back(slot.site ? slot.site->state().link.index : 0);
  return indices;
}

AttachMode Sites::first_mode() const {
  return !slots_.empty() && slots_[0].site ? slots_[0].site->state().mode : settings_.mode;
}

}  // namespace syngate::dataplane
