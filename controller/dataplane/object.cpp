#include "dataplane/object.hpp"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <fmt/core.h>
#include <sys/mman.h>
#include <sys/utsname.h>
#include <unistd.h>

#include <cstdarg>
#include <cstdio>
#include <cstdlib>
#include <string_view>

#include "sys/error.hpp"
#include "sys/log.hpp"

namespace syngate::dataplane {
namespace {

thread_local std::string* libbpf_text = nullptr;

[[gnu::format(printf, 2, 0)]] int collect_libbpf_text(libbpf_print_level level, const char* format,
                                                      va_list arguments) {
  char* text = nullptr;
  if (level != LIBBPF_WARN || vasprintf(&text, format, arguments) < 0) return 0;
  const std::unique_ptr<char, void (*)(void*)> owner(text, std::free);
  if (libbpf_text != nullptr) *libbpf_text += text;
  sys::log_line(sys::LogLevel::debug, text);
  return 0;
}

std::string_view first_line(std::string_view text) { return text.substr(0, text.find('\n')); }

// The kernel is probed only to explain a failure, so one with backports is never turned away.
[[noreturn]] void refuse_load(const std::string& action, int code, const LibbpfLog& log) {
  if (code == EMFILE || code == ENFILE || code == EAGAIN) throw sys::Error(action, code);
  if (code == EPERM) {
    throw sys::Unsupported(action, code,
                           "Run as root, or with CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN.");
  }
  if (code == ENOSYS) {
    throw sys::Unsupported(action, code, "Use a kernel that is built with CONFIG_BPF_SYSCALL.");
  }
  if (code == ENOMEM || (code == E2BIG && !log.mentions("PROG LOAD LOG"))) {
    throw sys::Unsupported(action, code, "Lower the connection limits, or allow more memory.");
  }
  utsname system{};
  ::uname(&system);
  const std::string cause = fmt::format("{} ({})", sys::errno_text(code), log.cause());
  const bool lacks_btf =
      log.mentions("kernel BTF") && ::access("/sys/kernel/btf/vmlinux", F_OK) != 0;
  // This type of map came with Linux 6.1.
  if (libbpf_probe_bpf_map_type(BPF_MAP_TYPE_USER_RINGBUF, nullptr) != 1) {
    throw sys::Unsupported(action, fmt::format("the BPF of Linux {} is too old", system.release),
                           "syngate needs Linux 6.1 or later.");
  }
  if (lacks_btf) {
    throw sys::Unsupported(action, "/sys/kernel/btf/vmlinux is missing",
                           "Mount /sys, or use a kernel with CONFIG_DEBUG_INFO_BTF.");
  }
  if (log.mentions("syncookie") &&
      libbpf_probe_bpf_helper(BPF_PROG_TYPE_XDP, BPF_FUNC_tcp_raw_gen_syncookie_ipv4, nullptr) ==
          0) {
    throw sys::Unsupported(action, cause, "Use a kernel that is built with CONFIG_SYN_COOKIES.");
  }
  throw sys::Unsupported(
      action, cause,
      fmt::format("Linux {} should accept it, so this is a fault in syngate.", system.release));
}

}  // namespace

LibbpfLog::LibbpfLog() {
  [[maybe_unused]] static const auto earlier = libbpf_set_print(collect_libbpf_text);
  libbpf_text = &text_;
}

LibbpfLog::~LibbpfLog() { libbpf_text = nullptr; }

std::string LibbpfLog::cause() const {
  const std::string_view text = text_;
  constexpr std::string_view netlink = "Kernel error message: ";
  if (const auto at = text.find(netlink); at != std::string_view::npos) {
    return std::string(first_line(text.substr(at + netlink.size())));
  }
  // The verifier states its objection on the line before its totals.
  if (const auto totals = text.rfind("\nprocessed "); totals != std::string_view::npos) {
    return std::string(first_line(text.substr(text.rfind('\n', totals - 1) + 1)));
  }
  return std::string(first_line(text));
}

// Linux 7.3 would map each page at its first use, which costs a worker a fault on the packet path.
MappedMemory::MappedMemory(int map, std::size_t bytes, const std::string& name, std::size_t offset)
    : memory_(mmap(nullptr, bytes, offset == 0 ? PROT_READ | PROT_WRITE : PROT_READ,
                   MAP_SHARED | MAP_POPULATE, map, static_cast<off_t>(offset))),
      bytes_(bytes) {
  if (memory_ == MAP_FAILED) throw sys::Error(fmt::format("map {} into memory", name), errno);
}

MappedMemory::~MappedMemory() { munmap(memory_, bytes_); }

BpfObject::BpfObject(Bytes elf, std::string description)
    : description_(std::move(description)), object_(nullptr, bpf_object__close) {
  const LibbpfLog log;
  const bpf_object_open_opts options{.sz = sizeof options, .object_name = "syngate"};
  object_.reset(bpf_object__open_mem(elf.data(), elf.size(), &options));
  if (!object_) throw sys::Error("open " + description_, errno, log.cause());
}

bpf_map* BpfObject::find(const char* map) const {
  bpf_map* const found = bpf_object__find_map_by_name(object_.get(), map);
  if (found == nullptr) throw sys::Error(fmt::format("find {} in {}", map, description_), ENOENT);
  return found;
}

void BpfObject::resize(const char* map, std::uint32_t entries) {
  sys::check(bpf_map__set_max_entries(find(map), entries), fmt::format("size the map {}", map));
}

void BpfObject::share_maps_of(const BpfObject& owner) {
  bpf_map* mine = nullptr;
  while ((mine = bpf_object__next_map(object_.get(), mine)) != nullptr) {
    const std::string name = bpf_map__name(mine);
    if (name.find(".rodata") != std::string::npos) continue;
    const bpf_map* const theirs = bpf_object__find_map_by_name(owner.object_.get(), name.c_str());
    if (theirs == nullptr) continue;
    const auto action = fmt::format("share the map {} with {}", name, description_);
    if (bpf_map__value_size(theirs) != bpf_map__value_size(mine)) {
      throw sys::Error(action, "the layouts differ");
    }
    sys::check(bpf_map__reuse_fd(mine, bpf_map__fd(theirs)), action);
  }
}

void BpfObject::share_map(const char* map, int descriptor) {
  const auto action = fmt::format("share the map {} with {}", map, description_);
  bpf_map* const mine = find(map);
  bpf_map_info theirs{};
  __u32 size = sizeof theirs;
  sys::check(bpf_obj_get_info_by_fd(descriptor, &theirs, &size), action);
  if (theirs.type != bpf_map__type(mine) || theirs.value_size != bpf_map__value_size(mine)) {
    throw sys::Error(action, "the layouts differ");
  }
  sys::check(bpf_map__reuse_fd(mine, descriptor), action);
}

bool BpfObject::has_map(const char* name) const {
  return bpf_object__find_map_by_name(object_.get(), name) != nullptr;
}

void BpfObject::load() {
  const LibbpfLog log;
  const int result = bpf_object__load(object_.get());
  if (result == 0) return;
  refuse_load(fmt::format("load {} into the kernel", description_), -result, log);
}

bpf_program* BpfObject::find_program(const char* name) const {
  bpf_program* const found = bpf_object__find_program_by_name(object_.get(), name);
  if (found == nullptr) throw sys::Error(fmt::format("find {} in {}", name, description_), ENOENT);
  return found;
}

int BpfObject::program(const char* name) const { return bpf_program__fd(find_program(name)); }

void BpfObject::accept_fragments(const char* program) {
  sys::check(bpf_program__set_flags(find_program(program), BPF_F_XDP_HAS_FRAGS),
             "prepare " + description_);
}

int BpfObject::map(const char* name) const { return bpf_map__fd(find(name)); }

std::uint32_t BpfObject::entries(const char* map) const { return bpf_map__max_entries(find(map)); }

MappedMemory BpfObject::memory(const char* map, std::size_t value_size) const {
  const bpf_map* const found = find(map);
  if (bpf_map__value_size(found) != value_size) {
    throw sys::Error(fmt::format("use {} of {}", map, description_), "the layouts differ");
  }
  return {bpf_map__fd(found), value_size * bpf_map__max_entries(found), map};
}

}  // namespace syngate::dataplane
