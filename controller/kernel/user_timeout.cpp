#include "kernel/user_timeout.hpp"

#include <bpf/libbpf.h>
#include <fmt/core.h>

#include <algorithm>
#include <numeric>
#include <vector>

#include "dataplane/convert.hpp"
#include "kernel/listeners.hpp"
#include "kernel/maps.hpp"
#include "sys/identity.hpp"
#include "sys/random.hpp"

namespace syngate::kernel {

SYNGATE_EMBEDDED_BPF(uto)

namespace {

constexpr std::string_view uto_prefix = "uto/";
constexpr std::array socket_maps{"offers", "connections"};

std::string name_of_socket_map(std::uint64_t cgroup, const char* map) {
  return fmt::format("{}{}/{}", uto_prefix, cgroup, map);
}

}  // namespace

dataplane::BpfObject load_uto_program() {
  dataplane::BpfObject object(uto_object(), "the User Timeout program");
  object.load();
  return object;
}

UtoProgram::UtoProgram(const Cgroup& cgroup, const std::string& path,
                       const sys::Descriptors& inherited)
    : object_(uto_object(), "the User Timeout program") {
  for (const char* const map : socket_maps) {
    const auto found = inherited.find(name_of_socket_map(cgroup.id, map));
    if (found == inherited.end()) continue;
    object_.share_map(map, found->second.get());
    home_.generation = sys::random_value<std::uint32_t>() / 2;  // Sockets remember the last one.
  }
  object_.load();
  link_.reset(sys::check(
      bpf_link_create(object_.program("sg_uto"), cgroup.folder.get(), BPF_CGROUP_SOCK_OPS, nullptr),
      "attach the User Timeout program to the cgroup " + path,
      "Another sockops program may hold it exclusively: see `bpftool cgroup tree`."));
}

void UtoProgram::lend(std::uint64_t cgroup, sys::LentDescriptors& to) const {
  for (const char* const map : socket_maps) to[name_of_socket_map(cgroup, map)] = object_.map(map);
}

void UtoProgram::set_policies(UtoPolicies policies) {
  for (const auto& [endpoint, policy] : UtoPolicies(policies)) {
    policies[{Address{}, endpoint.port}] = {};
  }
  if (announced_ && policies == policies_) return;
  announced_ = false;

  const int map = object_.map("policies");
  for (const auto& [endpoint, policy] : policies) {
    put_entry(map, to_abi(endpoint), dataplane::to_gate(policy), "set a User Timeout policy");
    policies_[endpoint] = policy;
  }
  for (const auto& [endpoint, policy] : policies_) {
    if (policies.contains(endpoint)) continue;
    const sg_kernel_endpoint key = to_abi(endpoint);
    sys::check(bpf_map_delete_elem(map, &key), "remove a User Timeout policy");
  }
  policies_ = std::move(policies);
  announce();
  announced_ = true;
}

// Reading the iterator runs its program on every socket. That prints nothing, and the kernel
// breaks off with EAGAIN after each million.
void UtoProgram::announce() {
  constexpr std::string_view action = "announce a User Timeout policy to open sockets";
  constexpr std::uint32_t only = 0;
  home_ = {.namespace_cookie = sys::namespace_cookie(), .generation = home_.generation + 1};
  put_entry(object_.map("home"), only, home_, action);
  const sys::Fd link(sys::check(
      bpf_link_create(object_.program("sg_uto_announce"), 0, BPF_TRACE_ITER, nullptr), action));
  const sys::Fd sockets(sys::check(bpf_iter_create(link.get()), action));
  char nothing = 0;
  while (::read(sockets.get(), &nothing, 1) < 0) {
    if (errno != EAGAIN && errno != EINTR) throw sys::Error(action, errno);
  }
  sys::check(bpf_map_lookup_elem(object_.map("home"), &only, &home_), action);
}

void UtoProgram::add_counters_to(UtoCounters& sums) const {
  constexpr std::string_view action = "read the User Timeout counters";
  std::vector<std::uint64_t> by_cpu(
      static_cast<std::size_t>(sys::check(libbpf_num_possible_cpus(), action)));
  for (std::uint32_t counter = 0; counter < sums.size(); ++counter) {
    sys::check(bpf_map_lookup_elem(object_.map("counters"), &counter, by_cpu.data()), action);
    sums[counter] = std::accumulate(by_cpu.begin(), by_cpu.end(), sums[counter]);
  }
}

void UtoPrograms::lend(sys::LentDescriptors& to) const {
  for (const auto& [cgroup, program] : programs_) program.lend(cgroup, to);
}

void UtoPrograms::inherit(sys::Descriptors& from) {
  for (auto& [name, map] : from) {
    if (name.starts_with(uto_prefix)) inherited_[name] = std::move(map);
  }
}

void UtoPrograms::keep_only(const std::set<std::uint64_t>& cgroups) {
  for (auto entry = programs_.begin(); entry != programs_.end();) {
    if (cgroups.contains(entry->first)) {
      ++entry;
      continue;
    }
    entry->second.add_counters_to(retired_);
    entry = programs_.erase(entry);
  }
}

void UtoPrograms::set_policies(std::map<std::uint64_t, UtoPolicies> policies) {
  for (auto& [cgroup, program] : programs_) program.set_policies(std::move(policies[cgroup]));
}

bool UtoPrograms::has_silent_listeners() const {
  return std::ranges::any_of(programs_,
                             [](const auto& one) { return one.second.has_silent_listeners(); });
}

UtoCounters UtoPrograms::counters() const {
  UtoCounters sums = retired_;
  for (const auto& [cgroup, program] : programs_) program.add_counters_to(sums);
  return sums;
}

}  // namespace syngate::kernel
