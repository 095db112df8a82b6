#include "dataplane/attachment.hpp"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <fmt/core.h>
#include <linux/if_link.h>

#include <array>
#include <chrono>
#include <thread>

#include "dataplane/object.hpp"
#include "sys/error.hpp"

namespace syngate::dataplane {
namespace {

sys::Fd make_link(int program, const sys::Link& link, __u32 flags) {
  const bpf_link_create_opts options{.sz = sizeof options, .flags = flags};
  return sys::Fd(bpf_link_create(program, link.index, BPF_XDP, &options));
}

AttachedProgram describe_program(std::uint32_t id, AttachMode mode) {
  bpf_prog_info info{};
  __u32 size = sizeof info;
  const sys::Fd program(bpf_prog_get_fd_by_id(id));
  if (!program || bpf_obj_get_info_by_fd(program.get(), &info, &size) != 0) return {id, "", mode};
  return {id, info.name, mode, std::string_view(info.name) == gate_program_name};
}

// A link's failure comes with no explanation, so the same is asked through netlink, which has one.
std::string native_refusal(int program, const sys::Link& link, int code) {
  const LibbpfLog log;
  constexpr __u32 flags = XDP_FLAGS_DRV_MODE;
  if (bpf_xdp_attach(link.index, program, flags | XDP_FLAGS_UPDATE_IF_NOEXIST, nullptr) == 0) {
    const bpf_xdp_attach_opts only_ours{.sz = sizeof only_ours, .old_prog_fd = program};
    sys::check(bpf_xdp_detach(link.index, flags, &only_ours), "detach from " + link.name);
  }
  const std::string cause = log.cause();
  return cause.empty() ? sys::errno_text(code) : cause;
}

std::string native_remedy(const sys::Link& link) {
  return fmt::format(
      "Native XDP needs a driver that has it, and most drivers also need a smaller MTU (it is "
      "{1}), LRO off (ethtool -K {0} lro off) or fewer channels (ethtool -L {0} combined N).",
      link.name, link.mtu);
}

// A killed process's descriptors are closed a moment after its end is seen.
void refuse_occupied(const sys::Link& link, AttachMode mode) {
  const auto action = "attach to " + link.name;
  for (int attempt = 0; running_gate(link); ++attempt) {
    if (attempt == 50) {
      throw sys::Error(action, "another syngate is running on it", "Stop that one first.");
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(20));
  }
  const auto other = mode == AttachMode::tc ? std::nullopt : xdp_program(link);
  if (!other) return;
  throw sys::Error(action,
                   fmt::format("it has the XDP program \"{}\" (id {})", other->name, other->id),
                   "Remove that program, or serve kernel backends with attach = \"tc\".");
}

}  // namespace

std::string_view to_string(AttachMode mode) {
  return std::array{"auto", "native", "generic", "tc"}[static_cast<std::size_t>(mode)];
}

std::optional<AttachedProgram> xdp_program(const sys::Link& link) {
  bpf_xdp_query_opts query{.sz = sizeof query};
  sys::check(bpf_xdp_query(link.index, 0, &query), "look for XDP programs on " + link.name);
  if (query.skb_prog_id != 0) return describe_program(query.skb_prog_id, AttachMode::generic);
  const std::uint32_t id = query.drv_prog_id != 0 ? query.drv_prog_id : query.hw_prog_id;
  return id != 0 ? std::optional(describe_program(id, AttachMode::native)) : std::nullopt;
}

std::optional<AttachedProgram> running_gate(const sys::Link& link) {
  if (auto program = xdp_program(link); program && program->ours) return program;
  for (const __u32 id : tc_ingress_programs(link)) {
    if (auto program = describe_program(id, AttachMode::tc); program.ours) return program;
  }
  return std::nullopt;
}

Attachment attach_gate(const std::function<int(AttachMode)>& program_for, const sys::Link& link,
                       AttachMode mode) {
  if (!link.ethernet) throw sys::Error("attach to " + link.name, "it is not an Ethernet interface");
  refuse_occupied(link, mode);
  if (mode == AttachMode::tc)
    return {TcAttachment(program_for(mode), link, TcPlace::gate), mode, {}};

  std::string fallback_reason;
  if (mode != AttachMode::generic) {
    const int program = program_for(AttachMode::native);
    sys::Fd native = make_link(program, link, XDP_FLAGS_DRV_MODE);
    if (native) return {std::move(native), AttachMode::native, {}};
    const std::string cause = native_refusal(program, link, errno);
    if (mode == AttachMode::native) {
      throw sys::Error(fmt::format("attach to {} in native mode", link.name), cause,
                       native_remedy(link) + " attach = \"generic\" works anywhere, more slowly.");
    }
    fallback_reason =
        fmt::format("{} refused native XDP, so the slower generic mode is used: {}. {}", link.name,
                    cause, native_remedy(link));
  }
  sys::Fd generic = make_link(program_for(AttachMode::generic), link, XDP_FLAGS_SKB_MODE);
  if (!generic) {
    const int code = errno;
    throw sys::Error(fmt::format("attach to {} in generic mode", link.name), code);
  }
  return {std::move(generic), AttachMode::generic, std::move(fallback_reason)};
}

}  // namespace syngate::dataplane
