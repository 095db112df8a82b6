#include "kernel/backend.hpp"

#include <algorithm>
#include <map>
#include <set>

#include "dataplane/dataplane.hpp"
#include "dataplane/tc_filter.hpp"
#include "kernel/cgroups.hpp"
#include "kernel/handoff_reach.hpp"
#include "kernel/listeners.hpp"
#include "kernel/maps.hpp"
#include "kernel/namespace_lock.hpp"
#include "kernel/settings.hpp"
#include "kernel/survey.hpp"
#include "kernel/user_timeout.hpp"
#include "sys/link.hpp"
#include "sys/log.hpp"
#include "sys/random.hpp"

namespace syngate::kernel {
namespace {

using dataplane::Phase;

constexpr std::uint32_t fastopen_server_bit = 2;
constexpr const char* lock_name = "lock/kernel-services";

/// A kernel service, and the id of its cgroup if it has a UTO policy.
struct Guarded {
  config::Service service;
  std::uint64_t cgroup = 0;
};

void log_all(const std::vector<std::string>& lines) {
  for (const std::string& line : lines) sys::log_line(sys::LogLevel::info, line);
}

}  // namespace

class KernelBackend::State {
 public:
  State(const dataplane::Dataplane& gate, const std::string& interface,
        const std::string& state_dir, std::chrono::seconds mark_renewal,
        sys::Descriptors* inherited)
      : gate_(gate),
        first_index_(sys::find_link(interface).index),
        mark_renewal_(mark_renewal),
        settings_(interface, state_dir) {
    if (inherited != nullptr) {
      phase_ = Phase::preparing;
      lock_ = sys::take(*inherited, lock_name);
      uto_programs_.inherit(*inherited);
      return;
    }
    log_all(settings_.restore_all());
    log_all(dataplane::remove_tc_leftovers());
  }
  State(const State&) = delete;
  State& operator=(const State&) = delete;
  ~State() {
    if (!owns_settings()) return;
    try {
      log_all(settings_.restore_all());
    } catch (const std::exception& error) {
      sys::log(sys::LogLevel::error, "{} Then run `syngate detach`.", error.what());
    }
  }

  void load_conntrack() { reach_.load_conntrack(); }

  void set_keys(std::string spelled) {
    keys_ = std::move(spelled);
    tick();
  }

  void apply(const std::vector<config::Service>& services, bool tunnels) {
    std::vector<Guarded> earlier = guarded_;
    const bool had_tunnels = std::exchange(tunnels_, tunnels);
    try {
      guarded_ = prepare(services);
      refresh();
    } catch (const sys::Error&) {
      guarded_ = std::move(earlier);
      tunnels_ = had_tunnels;
      tick();
      release_unneeded();
      throw;
    }
    release_unneeded();
  }

  /// Each step runs whatever became of the others.
  void tick() {
    if (phase_ > Phase::serving) return;
    if (guarded_.empty()) return listeners_.clear();
    std::set<std::string> failures;
    for (const Step step : {&State::keep_settings, &State::follow_cgroups,
                            &State::keep_uto_policies, &State::follow_devices,
                            &State::follow_firewall, &State::tell_gate, &State::keep_listeners}) {
      try {
        (this->*step)();
      } catch (const sys::Error& error) {
        if (failures.insert(error.what()).second && !failures_.contains(error.what())) {
          sys::log_line(sys::LogLevel::warning, error.what());
        }
      }
    }
    failures_ = std::move(failures);
  }

  void enter(Phase next) {
    phase_ = next;
    if (next == Phase::serving) {
      settings_.read_again();
      uto_programs_.forget_inherited();
      release_unneeded();
    } else if (next == Phase::offered && !guarded_.empty()) {
      // Nobody renews the marks while the next process loads.
      survey_listeners(mark_renewal_ / 3);
    } else if (next == Phase::retired) {
      guarded_.clear();
      release_unneeded();
    }
  }

  void lend(sys::LentDescriptors& to) const {
    if (lock_) to[lock_name] = lock_.get();
    uto_programs_.lend(to);
  }

  void hand_back() {
    leaving_ = true;
    tick();
  }

  [[nodiscard]] const std::vector<ListenerStatus>& listeners() const { return listeners_; }

  [[nodiscard]] UtoCounters counters() const { return uto_programs_.counters(); }

 private:
  using Step = void (State::*)();

  [[nodiscard]] bool owns_settings() const {
    return phase_ >= Phase::serving && phase_ != Phase::retired;
  }

  /// Loads and attaches what the services need, none of which acts before refresh().
  std::vector<Guarded> prepare(const std::vector<config::Service>& services) {
    std::vector<Guarded> guarded;
    for (const config::Service& service : services) {
      if (!is_kernel(service)) continue;
      if (const std::string obstacle = gate_.kernel_backend_obstacle(); !obstacle.empty()) {
        throw sys::Unsupported(R"(serve backend = "kernel")", obstacle);
      }
      if (!lock_) lock_ = lock_namespace();
      if (!probe_) probe_.emplace();
      if (!survey_) survey_.emplace(*probe_);
      guarded.push_back({service});
      if (service.options.uto) prepare_uto(guarded.back());
    }
    return guarded;
  }

  /// The cgroup of a server that has stopped may be gone, which must not block other changes.
  void prepare_uto(Guarded& guarded) {
    const std::string& path = guarded.service.cgroup;
    const auto known = std::ranges::find_if(guarded_, [&](const Guarded& one) {
      return one.cgroup != 0 && one.service.cgroup == path;
    });
    if (known != guarded_.end() && !cgroups_.find(path)) {
      guarded.cgroup = known->cgroup;
    } else {
      attach_uto(guarded, cgroups_.open(path));
    }
  }

  void attach_uto(Guarded& guarded, const Cgroup& cgroup) {
    uto_programs_.attach(cgroup, guarded.service.cgroup);
    guarded.cgroup = cgroup.id;
  }

  /// A service manager makes a server's cgroup anew at each start.
  void follow_cgroups() {
    for (Guarded& guarded : guarded_) {
      if (!guarded.service.options.uto) continue;
      if (const auto cgroup = cgroups_.find(guarded.service.cgroup)) attach_uto(guarded, *cgroup);
    }
    detach_unneeded_uto();
  }

  void detach_unneeded_uto() {
    std::set<std::uint64_t> needed;
    for (const Guarded& guarded : guarded_) needed.insert(guarded.cgroup);
    uto_programs_.keep_only(needed);
  }

  void release_unneeded() {
    detach_unneeded_uto();
    if (guarded_.empty()) {
      if (survey_) reach_.follow({});
      if (owns_settings()) log_all(settings_.restore_all());
      return lock_.reset();
    }
    if (owns_settings() && !wants_fastopen()) {
      for (const std::string_view name : {setting::fastopen, setting::fastopen_key}) {
        if (const auto report = settings_.restore(name)) log_all({*report});
      }
    }
  }

  [[nodiscard]] bool wants_fastopen() const {
    return std::ranges::any_of(guarded_,
                               [](const auto& one) { return one.service.options.fastopen; });
  }

  void refresh() {
    if (guarded_.empty()) return listeners_.clear();
    keep_settings();
    keep_uto_policies();
    follow_devices();
    firewall_.wake();
    follow_firewall();
    tell_gate();
    keep_listeners();
  }

  void tell_gate() {
    sg_kernel_host host = read_host();
    host.timestamp_offset = timestamp_offset_;
    host.leaving = leaving_;
    // NAT's input hook drops the socket of a packet if its port differs, and a request socket from
    // bpf_sk_assign_tcp_reqsk() has no port yet.
    // Nor does such a socket last through a tunnel device.
    if (firewall_.report().has_nat || tunnels_) host.linux_cookie_only = 1;
    host.adds_uto = uto_programs_.has_silent_listeners();
    put_entry(gate_.map("sg_host"), std::uint32_t{0}, host, "tell the gate about the host");
  }

  [[nodiscard]] std::vector<int> indices() const {
    const std::vector<int> attached = gate_.interface_indices();
    return attached.empty() ? std::vector{first_index_} : attached;
  }

  void follow_devices() {
    scope_.stack = DeviceStack::above(indices(), tunnels_);
    reach_.follow(scope_.stack.uppers);
  }

  void follow_firewall() {
    scope_.addresses = served_addresses(indices());
    scope_.more_addresses = gate_.has_unlisted_addresses();
    scope_.services.clear();
    for (const Guarded& guarded : guarded_) scope_.add(guarded.service);
    const bool had_nat = firewall_.report().has_nat;
    firewall_.update(scope_);
    probe_->set_linux_cookie_only(firewall_.report().has_nat || tunnels_);
    if (firewall_.report().has_nat && !had_nat) {
      sys::log(sys::LogLevel::info, "the firewall has NAT, so listeners get Linux's SYN cookies");
    }
  }

  void keep_listeners() { survey_listeners(mark_renewal_); }

  /// Also renews each mark that is at least `renewal` old.
  void survey_listeners(std::chrono::seconds renewal) {
    survey_->take(scope_);
    if (const auto unready = unready_listeners(renewal); !unready.empty()) {
      ready_for_linux_cookies(unready);
      survey_->probe_again(unready);
    }
    listeners_.clear();
    for (const Guarded& guarded : guarded_) {
      std::ranges::move(
          survey_->report(guarded.service, scope_.addresses, firewall_.report().findings),
          std::back_inserter(listeners_));
    }
    obstacle_log_.update(listeners_);
  }

  void keep_settings() {
    const bool fastopen = wants_fastopen();
    const auto cookies = read_number(setting::syncookies);
    if (cookies == 0U) {
      settings_.change(setting::syncookies, "1", "listeners take no hand-off without it");
    } else if (cookies == 2U && fastopen) {
      settings_.change(setting::syncookies, "1", "2 switches Fast Open off");
    }
    if (read_number(setting::loose_conntrack) == 0U) {
      settings_.change(setting::loose_conntrack, "1",
                       "conntrack does not see the SYN of a stateless handshake");
    }
    if (!fastopen) return;
    const std::uint32_t modes = read_number(setting::fastopen).value_or(0) | fastopen_server_bit;
    if (!keys_.empty()) {
      settings_.change(setting::fastopen_key, keys_, "listeners must accept the gate's cookies");
    }
    settings_.change(setting::fastopen, std::to_string(modes), "a kernel service has Fast Open");
  }

  void keep_uto_policies() {
    if (uto_programs_.empty()) return;
    const std::vector<Address> addresses = served_addresses(indices());
    std::map<std::uint64_t, UtoPolicies> policies;
    for (const auto& [service, cgroup] : guarded_) {
      if (!service.options.uto) continue;
      for (const Endpoint& endpoint : endpoints_of(service, addresses)) {
        policies[cgroup][endpoint] = *service.options.uto;
      }
    }
    uto_programs_.set_policies(std::move(policies));
  }

  /// Those just probed that are not ready for Linux's cookie.
  [[nodiscard]] std::vector<Endpoint> unready_listeners(std::chrono::seconds renewal) const {
    std::vector<Endpoint> unready;
    for (const Endpoint& endpoint : survey_->fresh()) {
      const sg_listener& listener = survey_->found().at(endpoint).listener;
      if (listener.mark_age_s >= renewal.count() ||
          listener.obstacle == SG_OBSTACLE_RANDOM_TIMESTAMPS) {
        unready.push_back(endpoint);
      }
    }
    return unready;
  }

  void ready_for_linux_cookies(const std::vector<Endpoint>& endpoints) {
    if (read_number(setting::timestamps) == 1U) {
      settings_.change(setting::timestamps, "2",
                       "a listener must be able to read the gate's timestamps");
    }
    if (!std::exchange(told_of_marks_, true)) {
      sys::log(sys::LogLevel::info,
               "{} will be 2 for a moment every {} s: a listener takes Linux's cookies only after "
               "the kernel made one for it",
               setting::syncookies, mark_renewal_.count());
    }
    settings_.while_changed(setting::syncookies, "2", [&] {
      for (const Endpoint& endpoint : endpoints) {
        for (const int index : scope_.stack.interfaces) probe_->renew_mark(index, endpoint);
      }
    });
  }

  const dataplane::Dataplane& gate_;
  int first_index_;
  std::chrono::seconds mark_renewal_;
  sys::Fd lock_;
  Sysctls settings_;
  Cgroups cgroups_;
  std::uint32_t timestamp_offset_ = sys::random_value<std::uint32_t>();
  std::string keys_;
  std::vector<Guarded> guarded_;
  std::optional<ListenerProbe> probe_;
  std::optional<Survey> survey_;
  FirewallScope scope_;
  HandoffReach reach_{gate_};
  FirewallWatch firewall_{gate_};
  ObstacleLog obstacle_log_;
  UtoPrograms uto_programs_;
  std::vector<ListenerStatus> listeners_;
  std::set<std::string> failures_;  ///< Of the last tick.
  bool tunnels_ = false;
  Phase phase_ = Phase::serving;
  bool leaving_ = false;
  bool told_of_marks_ = false;
};

KernelBackend::KernelBackend(const dataplane::Dataplane& gate, const std::string& interface,
                             const std::string& state_dir, std::chrono::seconds mark_renewal,
                             sys::Descriptors* inherited)
    : state_(std::make_unique<State>(gate, interface, state_dir, mark_renewal, inherited)) {}

KernelBackend::~KernelBackend() = default;

void KernelBackend::load_conntrack() { state_->load_conntrack(); }

void KernelBackend::set_fastopen_keys(const std::vector<keys::Key>& live) {
  state_->set_keys(keys::format_key(live.at(0)) +
                   (live.size() > 1 ? "," + keys::format_key(live[1]) : ""));
}

void KernelBackend::apply(const std::vector<config::Service>& services, bool tunnels) {
  state_->apply(services, tunnels);
}

void KernelBackend::tick() { state_->tick(); }

void KernelBackend::enter(Phase phase) { state_->enter(phase); }

void KernelBackend::lend(sys::LentDescriptors& to) const { state_->lend(to); }

void KernelBackend::hand_back() { state_->hand_back(); }

std::vector<ListenerStatus> KernelBackend::listeners() const { return state_->listeners(); }

bool KernelBackend::is_obstructed(const std::string& service) const {
  return std::ranges::any_of(state_->listeners(), [&](const ListenerStatus& listener) {
    return !listener.obstacle.empty() && listener.service == service;
  });
}

UtoCounters KernelBackend::counters() const { return state_->counters(); }

std::vector<std::string> detach(const std::string& interface, const std::string& state_dir) {
  std::vector<std::string> lines = Sysctls(interface, state_dir).restore_all();
  std::ranges::move(dataplane::remove_tc_leftovers(), std::back_inserter(lines));
  return lines;
}

}  // namespace syngate::kernel
