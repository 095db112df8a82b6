#include "kernel/listeners.hpp"

#include <array>

#include "dataplane/features.hpp"
#include "dataplane/host.hpp"
#include "dataplane/maps.hpp"
#include "kernel/maps.hpp"
#include "kernel/settings.hpp"

namespace syngate::kernel {

SYNGATE_EMBEDDED_BPF(probe)

std::vector<Address> served_addresses(const std::vector<int>& indices) {
  sys::Netlink netlink(NETLINK_ROUTE);
  const sys::Links links = sys::read_links(netlink);
  std::vector<Address> all;
  for (const int index : indices) {
    if (!links.contains(index)) continue;
    dataplane::append_new(all, dataplane::read_host(netlink, links, index).addresses);
  }
  return all;
}

std::vector<Address> addresses_of(const config::Listen& listen,
                                  const std::vector<Address>& addresses) {
  if (!listen.address) return addresses;
  if (!listen.is_wildcard()) return {*listen.address};
  std::vector<Address> family;
  for (const Address& address : addresses) {
    if (address.is_v4() == listen.address->is_v4()) family.push_back(address);
  }
  return family;
}

std::vector<Endpoint> endpoints_of(const config::Service& service,
                                   const std::vector<Address>& addresses) {
  std::vector<Endpoint> endpoints;
  for (const config::Listen& listen : service.listen) {
    for (const Address& address : addresses_of(listen, addresses)) {
      for (std::uint32_t port = listen.port; port <= listen.last(); ++port) {
        endpoints.push_back({address, static_cast<std::uint16_t>(port)});
      }
    }
  }
  return endpoints;
}

sg_kernel_endpoint to_abi(const Endpoint& endpoint) {
  sg_kernel_endpoint result{.port = endpoint.port};
  std::memcpy(result.address, endpoint.address.bytes.data(), sizeof result.address);
  return result;
}

sg_kernel_host read_host() {
  return {.hz = dataplane::jiffies_per_second(),
          .rmem_max = read_number("net.core.rmem_max").value_or(0),
          .mptcp_checksum = read_number("net.mptcp.checksum_enabled") == 1U,
          .mptcp_deny_join = read_number("net.mptcp.allow_join_initial_addr_port") == 0U,
          .linux_cookie_only = !dataplane::takes_foreign_cookies()};
}

ListenerProbe::ListenerProbe() : object_(probe_object(), "the probe for kernel listeners") {
  object_.load();
}

sg_listener ListenerProbe::find(int index, const Endpoint& endpoint) const {
  return ask(index, endpoint, {}).listener;
}

bool ListenerProbe::is_in_cgroup(int index, const Endpoint& endpoint, std::uint64_t cgroup) const {
  return ask(index, endpoint, {.cgroup_id = cgroup}).in_cgroup != 0;
}

void ListenerProbe::renew_mark(int index, const Endpoint& endpoint) const {
  ask(index, endpoint, {.renew_mark = 1});
}

sg_probe ListenerProbe::ask(int index, const Endpoint& endpoint, sg_probe probe) const {
  constexpr std::string_view action = "look for a kernel listener";
  constexpr std::uint32_t only = 0;
  probe.host.hz = dataplane::jiffies_per_second();
  probe.host.linux_cookie_only = linux_cookie_only_ || !dataplane::takes_foreign_cookies();
  probe.endpoint = to_abi(endpoint);
  const int question = object_.map("question");
  put_entry(question, only, probe, action);

  const std::array<std::uint8_t, 64> unread_frame{};
  const __sk_buff context{.ifindex = static_cast<std::uint32_t>(index)};
  bpf_test_run_opts run{.sz = sizeof run,
                        .data_in = unread_frame.data(),
                        .data_size_in = unread_frame.size(),
                        .ctx_in = &context,
                        .ctx_size_in = sizeof context};
  sys::check(bpf_prog_test_run_opts(object_.program("sg_probe_listener"), &run), action);
  sys::check(bpf_map_lookup_elem(question, &only, &probe), action);
  return probe;
}

}  // namespace syngate::kernel
