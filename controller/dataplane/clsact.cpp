#include "dataplane/clsact.hpp"

#include <arpa/inet.h>
#include <linux/if_ether.h>
#include <linux/pkt_cls.h>
#include <linux/pkt_sched.h>
#include <linux/rtnetlink.h>

#include <algorithm>
#include <map>

#include "sys/error.hpp"

namespace syngate::dataplane {
namespace {

tcmsg qdisc_header(int index) {
  return {.tcm_ifindex = index, .tcm_handle = TC_H_MAJ(TC_H_CLSACT), .tcm_parent = TC_H_CLSACT};
}

std::uint32_t hook(bool egress) {
  return TC_H_MAKE(TC_H_CLSACT, egress ? TC_H_MIN_EGRESS : TC_H_MIN_INGRESS);
}

tcmsg filter_header(int index, const ClsactFilter& filter) {
  return {.tcm_ifindex = index,
          .tcm_handle = filter.handle,
          .tcm_parent = hook(filter.egress),
          .tcm_info = TC_H_MAKE(std::uint32_t{filter.priority} << 16, htons(ETH_P_ALL))};
}

std::map<int, Clsact::Qdisc> list_qdiscs(sys::Netlink& netlink) {
  std::map<int, Clsact::Qdisc> found;
  sys::NetlinkRequest request(RTM_GETQDISC, 0, tcmsg{});
  netlink.dump(request, "list the qdiscs", [&](const nlmsghdr& message) {
    const std::string_view kind = sys::NetlinkAttributes(message, sizeof(tcmsg)).text(TCA_KIND);
    const int index = sys::family_header<tcmsg>(message).tcm_ifindex;
    if (kind == "clsact") found[index] = Clsact::Qdisc::clsact;
    if (kind == "ingress") found[index] = Clsact::Qdisc::ingress;
  });
  return found;
}

}  // namespace

std::vector<int> Clsact::devices(sys::Netlink& netlink) {
  std::vector<int> indexes;
  for (const auto& [index, kind] : list_qdiscs(netlink)) indexes.push_back(index);
  return indexes;
}

Clsact::Qdisc Clsact::qdisc() const { return list_qdiscs(netlink_)[index_]; }

bool Clsact::add_qdisc() const {
  sys::NetlinkRequest request(RTM_NEWQDISC, NLM_F_CREATE | NLM_F_EXCL, qdisc_header(index_));
  mnl_attr_put_strz(request.header(), TCA_KIND, "clsact");
  try {
    netlink_.request(request, "add a clsact qdisc to " + name_);
  } catch (const sys::Error& error) {
    if (error.code() != EEXIST) throw;
    return false;
  }
  return true;
}

void Clsact::remove_qdisc() const {
  sys::NetlinkRequest request(RTM_DELQDISC, 0, qdisc_header(index_));
  netlink_.request(request, "remove the clsact qdisc of " + name_);
}

std::vector<ClsactFilter> Clsact::filters() const {
  std::vector<ClsactFilter> found;
  for (const bool egress : {false, true}) {
    // An ingress qdisc would list its filters for either hook.
    if (egress && qdisc() != Qdisc::clsact) break;
    sys::NetlinkRequest request(RTM_GETTFILTER, 0,
                                tcmsg{.tcm_ifindex = index_, .tcm_parent = hook(egress)});
    netlink_.dump(request, "list the TC filters of " + name_, [&](const nlmsghdr& message) {
      const auto& header = sys::family_header<tcmsg>(message);
      if (header.tcm_handle == 0) return;  // The heading of a priority.
      ClsactFilter filter{egress, static_cast<std::uint16_t>(header.tcm_info >> 16),
                          header.tcm_handle};
      const sys::NetlinkAttributes attributes(message, sizeof header);
      if (attributes.text(TCA_KIND) == "bpf") {
        const sys::NetlinkAttributes options = attributes.nested(TCA_OPTIONS);
        filter.name = options.text(TCA_BPF_NAME);
        filter.program = options.get<std::uint32_t>(TCA_BPF_ID).value_or(0);
      }
      found.push_back(std::move(filter));
    });
  }
  return found;
}

bool Clsact::add(const ClsactFilter& filter, int program) const {
  sys::NetlinkRequest request(RTM_NEWTFILTER, NLM_F_CREATE | NLM_F_EXCL,
                              filter_header(index_, filter));
  nlmsghdr* const message = request.header();
  mnl_attr_put_strz(message, TCA_KIND, "bpf");
  nlattr* const options = mnl_attr_nest_start(message, TCA_OPTIONS);
  mnl_attr_put_u32(message, TCA_BPF_FD, static_cast<std::uint32_t>(program));
  mnl_attr_put_strz(message, TCA_BPF_NAME, filter.name.c_str());
  mnl_attr_put_u32(message, TCA_BPF_FLAGS, TCA_BPF_FLAG_ACT_DIRECT);
  mnl_attr_put_u32(message, TCA_BPF_FLAGS_GEN, TCA_CLS_FLAGS_SKIP_HW);
  mnl_attr_nest_end(message, options);
  try {
    netlink_.request(request, "add a TC filter to " + name_);
  } catch (const sys::Error& error) {
    const auto shares_priority = [&](const ClsactFilter& other) {
      return other.egress == filter.egress && other.priority == filter.priority;
    };
    if (error.code() != EINVAL || std::ranges::none_of(filters(), shares_priority)) throw;
    return false;
  }
  return true;
}

void Clsact::remove(const ClsactFilter& filter) const {
  sys::NetlinkRequest request(RTM_DELTFILTER, 0, filter_header(index_, filter));
  mnl_attr_put_strz(request.header(), TCA_KIND, "bpf");
  netlink_.request(request, "remove a TC filter from " + name_);
}

}  // namespace syngate::dataplane
