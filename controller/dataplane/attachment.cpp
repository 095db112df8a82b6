#include "dataplane/attachment.hpp"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <fmt/core.h>
#include <linux/if_link.h>
#include <linux/pkt_cls.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <thread>

#include "dataplane/object.hpp"
#include "sys/error.hpp"

namespace syngate::dataplane {
namespace {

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

sys::Fd load_marker() {
  constexpr std::array<bpf_insn, 2> pass{
      {{BPF_ALU64 | BPF_MOV | BPF_K, 0, 0, 0, TC_ACT_UNSPEC}, {BPF_JMP | BPF_EXIT, 0, 0, 0, 0}}};
  return sys::Fd(sys::check(bpf_prog_load(BPF_PROG_TYPE_SCHED_CLS, gate_program_name,
                                          "Dual BSD/GPL", pass.data(), pass.size(), nullptr),
                            "load the gate's marker"));
}

std::optional<AttachedProgram> gate_at_tc(const sys::Link& link) {
  for (const std::uint32_t id : tc_ingress_programs(link)) {
    if (auto program = describe_program(id, AttachMode::tc); program.ours) return program;
  }
  return std::nullopt;
}

// The gate of a VLAN device may run on the NIC below, where it takes no other frames.
bool has_own_gate(const sys::Link& link, const sys::Links& links) {
  const auto gate = running_gate(link);
  if (!gate || gate->mode != AttachMode::native) return gate.has_value();
  return gate_at_tc(link) || std::ranges::none_of(links, [&](const auto& upper) {
           return upper.second.lower == link.index && gate_at_tc(upper.second);
         });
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
  return gate_at_tc(link);
}

// A killed process's descriptors are closed a moment after its end is seen.
void refuse_second_gate(const sys::Link& link, const sys::Links& links) {
  for (int attempt = 0; has_own_gate(link, links); ++attempt) {
    if (attempt == 50) {
      throw sys::Error("attach to " + link.name, "another syngate is running on it",
                       "Stop that one first.");
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(20));
  }
}

XdpAttempt attach_xdp(int program, const sys::Link& link, AttachMode mode) {
  const bool native = mode == AttachMode::native;
  const bpf_link_create_opts options{.sz = sizeof options,
                                     .flags = native ? XDP_FLAGS_DRV_MODE : XDP_FLAGS_SKB_MODE};
  sys::Fd made(bpf_link_create(program, link.index, BPF_XDP, &options));
  if (made) return {std::move(made)};
  const int code = errno;
  return {.refusal = native ? native_refusal(program, link, code) : sys::errno_text(code)};
}

Marker::Marker(const sys::Link& link)
    : program_(load_marker()), attachment_(program_.get(), link, TcPlace::gate) {}

}  // namespace syngate::dataplane
