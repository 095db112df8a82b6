#include "probes.hpp"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <linux/if_link.h>

#include <vector>

namespace syngate::bench {

Probe::Probe(const net::Device& device, const char* program)
    : object_(bpf_object__open(PROBES_OBJECT), bpf_object__close) {
  if (!object_) throw sys::Error("open " PROBES_OBJECT, errno);
  sys::check(bpf_object__load(object_.get()), "load " PROBES_OBJECT);
  const int fd = bpf_program__fd(bpf_object__find_program_by_name(object_.get(), program));
  const int index = device.index();
  device.where.run([&] {
    sys::check(bpf_xdp_attach(index, fd, XDP_FLAGS_DRV_MODE, nullptr), "attach to " + device.name);
  });
}

replies Probe::take_replies() const {
  const int map = bpf_object__find_map_fd_by_name(object_.get(), "totals");
  const std::uint32_t only = 0;
  const std::vector<replies> none(static_cast<std::size_t>(libbpf_num_possible_cpus()));
  std::vector<replies> each = none;
  sys::check(bpf_map_lookup_elem(map, &only, each.data()), "read the replies");
  sys::check(bpf_map_update_elem(map, &only, none.data(), BPF_ANY), "clear the replies");
  replies seen{};
  for (const auto field : {&replies::syn_acks, &replies::reflected, &replies::other,
                           &replies::sampled, &replies::mptcp, &replies::cookies}) {
    for (const replies& one : each) seen.*field += one.*field;
  }
  return seen;
}

ProgramTimer::ProgramTimer(const net::Device& device)
    : enabled_(sys::check(bpf_enable_stats(BPF_STATS_RUN_TIME), "enable BPF statistics")) {
  const int index = device.index();
  std::uint32_t id = 0;
  device.where.run([&] { sys::check(bpf_xdp_query_id(index, 0, &id), "query " + device.name); });
  program_.reset(sys::check(bpf_prog_get_fd_by_id(id), "open the program of " + device.name));
  start_ = since_start();
}

ProgramTimer::Totals ProgramTimer::since_start() const {
  bpf_prog_info info{};
  std::uint32_t size = sizeof info;
  sys::check(bpf_obj_get_info_by_fd(program_.get(), &info, &size), "read a program's statistics");
  return {info.run_cnt - start_.runs, info.run_time_ns - start_.nanoseconds};
}

std::uint64_t ProgramTimer::runs() const { return since_start().runs; }

double ProgramTimer::nanoseconds_per_run() const {
  const Totals totals = since_start();
  return static_cast<double>(totals.nanoseconds) / static_cast<double>(totals.runs);
}

}  // namespace syngate::bench
