#include "daemon/capabilities.hpp"

#include <fcntl.h>
#include <sys/capability.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <memory>

#include "sys/error.hpp"

namespace syngate::daemon {
namespace {

struct Capability {
  cap_value_t value;
  std::string_view name;
  bool required;
};

constexpr std::array<Capability, 6> serving_capabilities = {{
    {CAP_NET_ADMIN, "CAP_NET_ADMIN", true},                 // Attaching, neighbours, settings.
    {CAP_NET_RAW, "CAP_NET_RAW", true},                     // AF_XDP sockets.
    {CAP_BPF, "CAP_BPF", true},                             // Maps and programs.
    {CAP_PERFMON, "CAP_PERFMON", true},                     // Programs that a reload adds.
    {CAP_IPC_LOCK, "CAP_IPC_LOCK", false},                  // Frame memory.
    {CAP_NET_BIND_SERVICE, "CAP_NET_BIND_SERVICE", false},  // Forwards on low ports.
}};

class Capabilities {
 public:
  Capabilities() : sets_(cap_get_proc(), cap_free) {
    if (!sets_) throw sys::Error("read this process's capabilities", errno);
  }
  [[nodiscard]] bool has(cap_value_t value, cap_flag_t set = CAP_EFFECTIVE) const {
    cap_flag_value_t held = CAP_CLEAR;
    cap_get_flag(sets_.get(), value, set, &held);
    return held == CAP_SET;
  }
  void change(cap_value_t value, cap_flag_t set, cap_flag_value_t to) {
    cap_set_flag(sets_.get(), set, 1, &value, to);
  }
  void apply() const { sys::check(cap_set_proc(sets_.get()), "drop capabilities"); }

 private:
  std::unique_ptr<std::remove_pointer_t<cap_t>, int (*)(void*)> sets_;
};

bool within_reach(const std::string& path) {
  struct stat facts{};
  if (::stat(path.c_str(), &facts) != 0) return errno != EACCES;
  const int wanted = S_ISDIR(facts.st_mode) ? R_OK | W_OK | X_OK : R_OK;
  return ::faccessat(AT_FDCWD, path.c_str(), wanted, AT_EACCESS) == 0 || errno != EACCES;
}

}  // namespace

std::string missing_capabilities() {
  const Capabilities held;
  std::string names;
  for (const Capability& capability : serving_capabilities) {
    if (!capability.required || held.has(capability.value)) continue;
    names += (names.empty() ? "" : ", ") + std::string(capability.name);
  }
  return names;
}

void drop_capabilities(const std::vector<std::string>& paths, bool other_users_sockets) {
  Capabilities held;
  const bool may_override = held.has(CAP_DAC_OVERRIDE);
  held.change(CAP_DAC_OVERRIDE, CAP_EFFECTIVE, CAP_CLEAR);
  held.change(CAP_DAC_READ_SEARCH, CAP_EFFECTIVE, CAP_CLEAR);
  held.apply();
  const bool keep_override =
      may_override && (other_users_sockets || !std::ranges::all_of(paths, within_reach));

  const bool may_bound = held.has(CAP_SETPCAP);
  for (cap_value_t value = 0; value < cap_max_bits(); ++value) {
    held.change(value, CAP_INHERITABLE, CAP_CLEAR);
    if (std::ranges::count(serving_capabilities, value, &Capability::value) != 0) continue;
    if (value == CAP_DAC_OVERRIDE && keep_override) {
      held.change(value, CAP_EFFECTIVE, CAP_SET);
      continue;
    }
    if (may_bound) sys::check(cap_drop_bound(value), "drop capabilities");
    held.change(value, CAP_EFFECTIVE, CAP_CLEAR);
    held.change(value, CAP_PERMITTED, CAP_CLEAR);
  }
  held.apply();
  sys::check(::prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), "give up gaining privileges");
}

}  // namespace syngate::daemon
