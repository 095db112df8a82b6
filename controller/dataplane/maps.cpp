#include "dataplane/maps.hpp"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>

#include <algorithm>
#include <ctime>
#include <vector>

#include "sys/error.hpp"
#include "sys/random.hpp"

namespace syngate::dataplane {

static_assert(sizeof(sg_service) == 64 && sizeof(sg_service_load) == 64);
static_assert(SG_MAX_SERVICES < SG_PORT_SERVICE && SG_MAX_QUEUES <= SG_FLOW_WORKER);

// The coarse clock's resolution is the kernel's tick.
std::uint32_t jiffies_per_second() {
  timespec tick{};
  sys::check(clock_getres(CLOCK_MONOTONIC_COARSE, &tick), "read the kernel's tick");
  return static_cast<std::uint32_t>((1'000'000'000 + tick.tv_nsec / 2) / tick.tv_nsec);
}

Maps::Maps(const BpfObject& gate)
    : gate_(gate),
      state_(gate.memory(".bss", sizeof(sg_state))),
      uto_(gate.memory("sg_uto", sizeof(sg_uto_policy))),
      flows_(gate.memory("sg_flows", sizeof(sg_bucket))),
      census_(gate.memory("sg_census", sizeof(sg_census))),
      cpus_(static_cast<std::size_t>(sys::check(libbpf_num_possible_cpus(), "count the CPUs"))) {
  sg_settings& settings = state().settings;
  settings.table_key = sys::random_value<sg_table_key>();
  const auto sequence_key = sys::random_value<sg_sipkey>();
  settings.sequence_key = sg_sip_start_wide(&sequence_key);
  settings.bucket_mask = static_cast<__u32>(flows_.as<sg_bucket>().size() - 1);
  settings.request_mask = gate.entries("sg_requests") - 1;
  settings.second = jiffies_per_second();
  settings.window = to_jiffies(syn_window);
  settings.phase_step = (1ULL << SG_PHASE_SHIFT) / SG_EPOCH_SECONDS / settings.second;
}

__u64 Maps::jiffies() const {
  __u64 now = 0;
  bpf_test_run_opts run{.sz = sizeof run, .ctx_in = &now, .ctx_size_in = sizeof now};
  sys::check(bpf_prog_test_run_opts(gate_.program("syngate_clock"), &run), "read the gate's clock");
  return now;
}

std::uint32_t Maps::to_jiffies(std::chrono::milliseconds time) const {
  constexpr std::chrono::milliseconds longest = std::chrono::hours(24 * 30);
  const auto bounded = std::clamp(time, std::chrono::milliseconds(0), longest);
  return static_cast<std::uint32_t>((bounded.count() * state().settings.second + 999) / 1000);
}

Counters Maps::counters(std::uint32_t slot) const {
  std::vector<Counters> per_cpu(cpus_);
  sys::check(bpf_map_lookup_elem(fd("sg_counters"), &slot, per_cpu.data()),
             "read the gate's counters");
  Counters sum{};
  for (const Counters& one : per_cpu) add(sum, one);
  const std::lock_guard lock(carried_mutex_);
  if (const auto earlier = carried_.find(slot); earlier != carried_.end())
    add(sum, earlier->second);
  return sum;
}

void Maps::carry_counters(std::uint32_t slot, const Counters& earlier) const {
  const std::lock_guard lock(carried_mutex_);
  carried_[slot] = earlier;
}

void Maps::clear_counters(std::uint32_t slot) const {
  carry_counters(slot, {});
  const std::vector<Counters> zeros(cpus_);
  sys::check(bpf_map_update_elem(fd("sg_counters"), &slot, zeros.data(), BPF_ANY),
             "clear the gate's counters");
}

std::uint32_t Maps::pending(std::uint32_t service) const {
  sg_pending slots{};
  sys::check(bpf_map_lookup_elem_flags(fd("sg_pending"), &service, &slots, BPF_F_LOCK),
             "read the pending Fast Open requests");
  return sg_pending_count(&slots, jiffies());
}

}  // namespace syngate::dataplane
