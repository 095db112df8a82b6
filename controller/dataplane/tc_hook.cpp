#include "dataplane/tc_hook.hpp"

#include <fmt/core.h>
#include <linux/bpf.h>
#include <sys/syscall.h>

#include <algorithm>
#include <cstring>

#include "sys/error.hpp"

namespace syngate::dataplane {
namespace {

// The TCX hook came with Linux 6.6, after the headers that this builds with.
constexpr __u32 tcx_ingress = 46;
constexpr __u32 tcx_egress = 47;
constexpr __u32 tcx_before = 1U << 3;
constexpr __u32 tcx_after = 1U << 4;
constexpr std::size_t tcx_most_programs = 64;

/// None on a kernel without TCX.
std::optional<std::vector<std::uint32_t>> tcx_programs(const sys::Link& link) {
  std::vector<std::uint32_t> ids(tcx_most_programs);
  bpf_attr query;
  std::memset(&query, 0, sizeof query);
  query.query.target_fd = static_cast<__u32>(link.index);
  query.query.attach_type = tcx_ingress;
  query.query.prog_ids = reinterpret_cast<std::uintptr_t>(ids.data());
  query.query.prog_cnt = tcx_most_programs;
  const bool answered = syscall(SYS_bpf, BPF_PROG_QUERY, &query, sizeof query) == 0;
  if (!answered && errno == EINVAL) return std::nullopt;
  ids.resize(answered ? query.query.prog_cnt : 0);
  return ids;
}

}  // namespace

TcAttachment::TcAttachment(int program, const sys::Link& link, TcPlace place,
                           std::optional<int> gate) {
  const bool egress = place == TcPlace::egress;
  if (!tcx_programs(link)) {
    filter_ = std::make_unique<TcFilter>(program, link, egress, gate);
    return;
  }
  bpf_attr request;
  std::memset(&request, 0, sizeof request);
  request.link_create.prog_fd = static_cast<__u32>(program);
  request.link_create.target_ifindex = static_cast<__u32>(link.index);
  request.link_create.attach_type = egress ? tcx_egress : tcx_ingress;
  request.link_create.flags = gate ? tcx_after : tcx_before;
  request.link_create.target_btf_id = static_cast<__u32>(gate.value_or(0));  // TCX's relative_fd.
  link_.reset(static_cast<int>(syscall(SYS_bpf, BPF_LINK_CREATE, &request, sizeof request)));
  if (link_) return;
  const int code = errno;
  throw sys::Error(
      fmt::format("attach to the TC {} of {}", egress ? "egress" : "ingress", link.name), code,
      code == EPERM ? "This needs CAP_NET_ADMIN." : "");
}

void TcAttachment::restore() {
  if (filter_) filter_->restore();
}

std::vector<std::uint32_t> tc_ingress_programs(const sys::Link& link) {
  std::vector<std::uint32_t> ids = tcx_programs(link).value_or(std::vector<std::uint32_t>{});
  std::ranges::copy(tc_filter_programs(link), std::back_inserter(ids));
  return ids;
}

}  // namespace syngate::dataplane
