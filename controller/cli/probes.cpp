#include "cli/probes.hpp"

#include <arpa/inet.h>
#include <fmt/core.h>
#include <linux/netfilter.h>
#include <linux/netfilter/nf_tables.h>
#include <linux/netfilter/nfnetlink.h>
#include <sched.h>
#include <sys/timex.h>

#include <fstream>
#include <sstream>
#include <thread>

#include "sys/error.hpp"
#include "sys/log.hpp"
#include "sys/netlink.hpp"

namespace syngate::cli {
namespace {

void dump_nftables(std::uint16_t what, const sys::Netlink::Visitor& visit) {
  sys::NetlinkRequest request(static_cast<std::uint16_t>(NFNL_SUBSYS_NFTABLES << 8 | what),
                              NLM_F_DUMP, nfgenmsg{});
  sys::Netlink(NETLINK_NETFILTER).dump(request, "list the nftables rules", visit);
}

std::string chain_name(const sys::NetlinkAttributes& attributes, unsigned table, unsigned chain) {
  return sys::printable(fmt::format("{}/{}", attributes.text(table), attributes.text(chain)));
}

std::set<std::string> nftables_input_chains() {
  std::set<std::string> with_rules;
  dump_nftables(NFT_MSG_GETRULE, [&](const nlmsghdr& rule) {
    with_rules.insert(chain_name({rule, sizeof(nfgenmsg)}, NFTA_RULE_TABLE, NFTA_RULE_CHAIN));
  });
  std::set<std::string> chains;
  dump_nftables(NFT_MSG_GETCHAIN, [&](const nlmsghdr& message) {
    const sys::NetlinkAttributes chain(message, sizeof(nfgenmsg));
    const auto hook = chain.nested(NFTA_CHAIN_HOOK).get<std::uint32_t>(NFTA_HOOK_HOOKNUM);
    // The netdev family's ingress hook has the number of prerouting.
    if (!hook || (ntohl(*hook) > NF_INET_LOCAL_IN && ntohl(*hook) != NF_INET_INGRESS)) return;
    const std::string name = chain_name(chain, NFTA_CHAIN_TABLE, NFTA_CHAIN_NAME);
    const bool drops = chain.get<std::uint32_t>(NFTA_CHAIN_POLICY) == htonl(NF_DROP);
    if (drops || with_rules.contains(name)) chains.insert("nftables " + name);
  });
  return chains;
}

}  // namespace

std::vector<std::string> input_filters() {
  std::set<std::string> filters;
  try {
    filters = nftables_input_chains();
  } catch (const sys::Error& error) {
    if (error.code() == EPERM) throw;  // Any other cause is a kernel without nftables.
  }
  for (const std::string tool : {"ip", "ip6"}) {
    std::ifstream tables("/proc/net/" + tool + "_tables_names");
    for (std::string table; tables >> table;)
      filters.insert(fmt::format("{}tables {}", tool, table));
  }
  return {filters.begin(), filters.end()};
}

std::set<std::uint16_t> listening_ports() {
  std::set<std::uint16_t> ports;
  for (const char* path : {"/proc/net/tcp", "/proc/net/tcp6"}) {
    std::ifstream sockets(path);
    for (std::string line; std::getline(sockets, line);) {
      std::string number, local, remote, state;
      std::istringstream(line) >> number >> local >> remote >> state;
      if (state != "0A") continue;
      // An address is written as 32-bit words in the host's order.
      const std::size_t colon = local.find(':');
      const auto last =
          ntohl(static_cast<std::uint32_t>(std::stoul(local.substr(colon - 8, 8), nullptr, 16)));
      const bool loopback =
          colon == 8 ? last >> 24 == 127 : last == 1 && local.starts_with(std::string(24, '0'));
      if (!loopback)
        ports.insert(static_cast<std::uint16_t>(std::stoul(local.substr(colon + 1), nullptr, 16)));
    }
  }
  return ports;
}

bool may_use_cpu(unsigned cpu) {
  // Only trying tells: a thread may leave the affinity that it inherited, but not its cpuset.
  cpu_set_t set{};
  CPU_SET(cpu, &set);
  bool allowed = false;
  std::thread([&] { allowed = ::sched_setaffinity(0, sizeof set, &set) == 0; }).join();
  return allowed;
}

bool clock_is_synchronised() {
  timex state{};
  return ::adjtimex(&state) != TIME_ERROR;
}

}  // namespace syngate::cli
