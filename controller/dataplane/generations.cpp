#include "dataplane/generations.hpp"

#include <bpf/bpf.h>

#include <algorithm>

#include "dataplane/grace_period.hpp"
#include "dataplane/maps.hpp"
#include "sys/error.hpp"

namespace syngate::dataplane {
namespace {

constexpr std::array shared_maps{"sg_rings",    "sg_retired",      "sg_opened",
                                 "sg_requests", "sg_marks",        "sg_pending",
                                 "sg_shares",   "sg_sample_notes", "sg_passed"};

// A change of any of these needs a new version.
static_assert(SG_HANDOVER_VERSION == 1 && sizeof(sg_ring_header) == 48 && sizeof(sg_bucket) == 64 &&
              sizeof(sg_table_key) == 96 && sizeof(sg_pending) == 264 && SG_MAX_QUEUES == 1024);

std::string name_of_map(const char* map) { return std::string("map/") + map; }

/// Empties up to `count` places from `first` on, and stops at an empty one. Each call waits for an
/// RCU grace period, and on Linux 6.1 so does a lookup, even of an empty place.
void clear_places(int map, std::uint32_t first, std::uint32_t count) {
  for (std::uint32_t place = first; place < first + count; ++place) {
    if (bpf_map_delete_elem(map, &place) != 0) return;
  }
}

}  // namespace

void inherit_maps(BpfObject& gate, const Inheritance& inheritance) {
  for (const char* const map : shared_maps) {
    const auto found = inheritance.descriptors.find(name_of_map(map));
    if (found != inheritance.descriptors.end() && gate.has_map(map)) {
      gate.share_map(map, found->second.get());
    }
  }
}

Generations::Generations(const Maps& maps, const BpfObject& gate, const Inheritance* inheritance)
    : maps_(maps), gate_(gate) {
  if (inheritance == nullptr) return;
  maps.state().settings.table_key = inheritance->table_key;
  maps.state().settings.generation = inheritance->generation;
}

Generation Generations::own() const {
  sg_settings& settings = maps_.state().settings;
  return {settings.generation, settings.bucket_mask, observe(settings.workers)};
}

const sg_table_key& Generations::table_key() const { return maps_.state().settings.table_key; }

void Generations::lend(sys::LentDescriptors& to) const {
  std::uint32_t place = 2 * own().number;
  for (const int table : {maps_.fd("sg_flows"), maps_.fd("sg_census")}) {
    sys::check(bpf_map_update_elem(maps_.fd("sg_retired"), &place, &table, BPF_ANY),
               "show the table of flows to the next gate");
    ++place;
  }
  for (const char* const map : shared_maps) {
    if (gate_.has_map(map)) to[name_of_map(map)] = gate_.map(map);
  }
}

// Any port may have a retired generation's flow, since those still open MPTCP subflows.
void Generations::set_retired(const std::vector<Generation>& retired) {
  sg_state& state = maps_.state();
  std::uint64_t numbers = 0;
  for (const Generation& one : retired) {
    sg_generation& entry = std::span(state.generations)[one.number % SG_MAX_GENERATIONS];
    publish(entry.bucket_mask, one.bucket_mask);
    publish(entry.workers, one.workers);
    numbers |= std::uint64_t{1} << one.number % SG_MAX_GENERATIONS;
  }
  const bool had_any = state.settings.retired != 0;
  if ((numbers & ~state.settings.retired) != 0) await_grace_period();
  publish(state.settings.retired, numbers);
  if (had_any == (numbers != 0)) return;
  for (__u32& word : state.ports)
    std::atomic_ref(word) += had_any ? -SG_PORT_HOLDER : SG_PORT_HOLDER;
}

void Generations::forget(std::uint32_t generation) const {
  clear_places(maps_.fd("sg_retired"), 2 * generation, 2);
  clear_places(maps_.fd("sg_rings"), generation * SG_MAX_QUEUES, SG_MAX_QUEUES);
}

CookieState Generations::cookie_state(ServiceId id) const {
  sg_service& service = maps_.state().services[id];
  return {observe(service.stateless_until),
          {observe(service.issued[0]), observe(service.issued[1])}};
}

void Generations::merge_cookie_state(ServiceId id, const CookieState& earlier) const {
  sg_service& service = maps_.state().services[id];
  const auto raise = [](auto& word, auto value) {
    if (observe(word) < value) publish(word, value);
  };
  raise(service.stateless_until, earlier.stateless_until);
  raise(service.issued[0], earlier.issued[0]);
  raise(service.issued[1], earlier.issued[1]);
}

}  // namespace syngate::dataplane
