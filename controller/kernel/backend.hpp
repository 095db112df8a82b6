// The host's side of `backend = "kernel"`: namespace settings, the kernel's Fast Open key, the
// listeners' overflow marks and the User Timeout program. The gate does the work on packets.
#pragma once

#include <array>
#include <chrono>
#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "config/config.hpp"
#include "dataplane/generations.hpp"
#include "keys/key.hpp"
#include "syngate/abi/kernel.h"

namespace syngate::dataplane {
class Dataplane;
}

namespace syngate::kernel {

/// In the order of SG_UTO_COUNTERS.
using UtoCounters = std::array<std::uint64_t, SG_UTO_COUNTER_COUNT>;

/// What `status` shows about one address of a kernel service, and one port or a run of ports.
struct ListenerStatus {
  std::string service;
  Endpoint endpoint;
  std::string_view kind;  ///< "none", "tcp" or "mptcp".
  bool fastopen = false;  ///< The listener takes Fast Open with the gate's key.
  /// Why the kernel has to answer this listener's SYNs itself. Empty when the gate can.
  std::string obstacle;
  std::string remedy;
  std::uint16_t last_port = 0;  ///< It stands for the ports from the endpoint's to this one.

  /// "192.0.2.1:443" or "192.0.2.1:50000-50999".
  [[nodiscard]] std::string place() const;
};

/// Works in the caller's network namespace, from one thread. It touches nothing, and needs no
/// kernel feature, until a kernel service is applied. It needs CAP_NET_ADMIN, CAP_BPF and
/// CAP_PERFMON, and must be made before other capabilities are dropped.
class KernelBackend {
 public:
  /// Restores the settings that a killed daemon left changed. `gate` must outlive it. It serves
  /// the gate's interfaces, of which `interface` is the first. With `inherited` it starts in
  /// Phase::preparing, and keeps the settings as they are.
  KernelBackend(const dataplane::Dataplane& gate, const std::string& interface,
                const std::string& state_dir,
                std::chrono::seconds mark_renewal = std::chrono::seconds(SG_MARK_RENEW_S),
                sys::Descriptors* inherited = nullptr);
  /// Detaches its programs and restores the settings.
  ~KernelBackend();

  /// Loads what the first apply() would, while the caller still has CAP_SYS_ADMIN for it.
  void load_conntrack();

  /// Call it before the first apply(), and whenever the gate's keys change. Linux holds the
  /// first two.
  void set_fastopen_keys(const std::vector<keys::Key>& live);

  /// Makes the host fit the kernel services among `services`, and gives back what only earlier
  /// ones needed. Call it before the gate serves them, and again after a change of UTO policy.
  /// Throws sys::Error; the earlier services then stay in force.
  /// `tunnels` says that clients may come through tunnels.
  void apply(const std::vector<config::Service>& services, bool tunnels = false);

  /// Follows listeners, addresses and settings. Call it once a second. It logs its failures.
  void tick();

  /// From now on the kernel answers every SYN, while the cookies that are out still open.
  void hand_back();

  /// The next step of a hand-over. Only a process that serves restores the settings.
  void enter(dataplane::Phase phase);
  void lend(sys::LentDescriptors& to) const;

  /// As of the last tick.
  [[nodiscard]] std::vector<ListenerStatus> listeners() const;
  [[nodiscard]] bool is_obstructed(const std::string& service) const;
  [[nodiscard]] UtoCounters counters() const;

 private:
  class State;
  std::unique_ptr<State> state_;
};

/// Restores the settings that a killed daemon left changed, removes its TC filters, and returns
/// a line about each.
std::vector<std::string> detach(const std::string& interface, const std::string& state_dir);

struct Finding {
  bool fatal = false;  ///< The service cannot start, or cannot be reached under load.
  std::string problem;
  std::string remedy;
};

/// For `doctor`: what stands in the way of the file's kernel services. It changes nothing.
std::vector<Finding> diagnose(const config::Config& config);

}  // namespace syngate::kernel
