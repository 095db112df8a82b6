#include "daemon/daemon.hpp"

#include <algorithm>
#include <array>
#include <csignal>

#include "config/values.hpp"
#include "daemon/capabilities.hpp"
#include "daemon/commands.hpp"
#include "daemon/control_socket.hpp"
#include "daemon/metrics.hpp"
#include "daemon/process.hpp"
#include "daemon/reload.hpp"
#include "sys/error.hpp"
#include "sys/link.hpp"
#include "sys/log.hpp"

namespace syngate::daemon {
namespace {

using namespace std::chrono_literals;
using Steady = std::chrono::steady_clock;
using sys::LogLevel;

/// How long a kernel service's stateless handshakes get to end once the daemon stops.
constexpr std::chrono::milliseconds handshake_grace = 1s;

/// Refuses what can be known before anything is made, and then takes both folders.
std::array<sys::Fd, 2> prepare_host(const config::Config& config) {
  for (const std::string& name : config.interfaces) sys::find_link(name);
  if (const std::string missing = missing_capabilities(); !missing.empty()) {
    throw sys::Error("attach to " + config.interface(), "this process lacks " + missing,
                     "Run as root.");
  }
  raise_descriptor_limit();
  return {lock_folder(config.run_dir, "run_dir"), lock_folder(config.state_dir, "state_dir")};
}

}  // namespace

class Daemon::Life final : public Lifecycle {
 public:
  Life(const config::Config& config, Source source)
      : source_(std::move(source)),
        locks_(prepare_host(config)),
        signals_(catch_signals()),
        keyring_(config.keys, config.state_dir, wall_time()),
        node_(config, [this](const std::string& why) { fail(why); }) {
    drop_capabilities({source_.file, config.keys.secret_file, config.state_dir, config.run_dir},
                      std::ranges::any_of(config.services, has_unix_backend));
    node_.set_keys(keyring_, std::chrono::system_clock::now());
    apply(config);
    control_.emplace(reactor_, config.run_dir,
                     [this](auto line, const auto& client) { commands_.serve(line, client); });
    signalled_ = reactor_.when_readable(signals_.get(), [this] { on_signal(); });
    schedule_tick();
  }

  void run() {
    const config::Config& config = node_.config();
    std::string places;
    for (const dataplane::InterfaceState& one : node_.gate().interfaces()) {
      places +=
          fmt::format("{}{} ({})", places.empty() ? "" : ", ", one.link.name, to_string(one.mode));
    }
    sys::log(LogLevel::info, "serving on {}: {} service(s), {} forward(s)", places,
             config.services.size(), config.forwards.size());
    notify_manager("READY=1");
    reactor_.run();
    if (const std::size_t left = connections(); left > 0) {
      sys::log(LogLevel::warning, "resetting {} connection(s)", left);
    }
  }

  void request_stop() {
    reactor_.post([this] { stop(); });
  }

  [[nodiscard]] Presence presence() const override { return {draining_, source_.file}; }

  [[nodiscard]] Snapshot snapshot() const override {
    Snapshot now = node_.snapshot();
    now.uptime = Steady::now() - started_;
    now.secret_file_usable = keyring_.complaint().empty();
    now.last_reload_succeeded = last_reload_succeeded_;
    return now;
  }

  void reload() override {
    try {
      last_reload_succeeded_ = false;
      apply(read_again());
      last_reload_succeeded_ = true;
      sys::log(LogLevel::info, "reloaded {}", source_.file);
    } catch (const std::exception& error) {
      sys::log(LogLevel::error, "the reload changed nothing: {}", error.what());
      throw;
    }
  }

  void end(std::shared_ptr<Client> witness) override {
    witnesses_.push_back(std::move(witness));
    sys::log(LogLevel::info, "detaching on request");
    notify_manager("STOPPING=1");
    reactor_.stop();
  }

 private:
  [[nodiscard]] config::Config read_again() const {
    if (draining_) throw sys::Error("reload", "the daemon is draining");
    if (source_.file.empty()) throw sys::Error("reload", "the daemon was started without a file");
    config::Config next = source_.read();
    check_reload(node_.config(), next, source_.file);
    return next;
  }

  /// A refusal leaves the running state as it was, though the key file may be written anew.
  void apply(const config::Config& config) {
    keys::Keyring keyring = keyring_;
    keyring.configure(config.keys, wall_time());
    std::unique_ptr<RequestServer> metrics;
    if (config.metrics && !(metrics_ && config.metrics == node_.config().metrics)) {
      metrics = serve_metrics(*config.metrics, reactor_, [this] { return snapshot(); });
    }
    node_.apply(config);
    if (metrics || !config.metrics) metrics_ = std::move(metrics);
    keyring_ = std::move(keyring);
    node_.set_keys(keyring_, std::chrono::system_clock::now());
    for (const std::string& warning : config.warnings) sys::log_line(LogLevel::warning, warning);
  }

  /// Just after each second of the wall clock, at which every epoch begins.
  void schedule_tick() {
    const auto now = std::chrono::system_clock::now();
    const auto due = std::chrono::floor<std::chrono::seconds>(now) + 1001ms;
    tick_ = reactor_.after(std::chrono::ceil<std::chrono::milliseconds>(due - now), [this] {
      tick();
      schedule_tick();
    });
  }

  /// A failure here, such as for want of a descriptor, must not end the connections.
  void tick() {
    try {
      keyring_.refresh(wall_time());
      node_.set_keys(keyring_, std::chrono::system_clock::now());
      node_.tick();
      last_tick_failure_.clear();
    } catch (const std::exception& error) {
      if (last_tick_failure_ != error.what()) sys::log_line(LogLevel::error, error.what());
      last_tick_failure_ = error.what();
    }
  }

  void on_signal() {
    const int number = take_signal(signals_);
    if (number == SIGINT || number == SIGTERM) stop();
    if (number != SIGHUP) return;
    try {
      reload();
    } catch (const std::exception&) {
      return;  // It is logged, and there is nobody else to tell.
    }
  }

  std::size_t connections() { return node_.engine() ? node_.engine()->usage().connections : 0; }

  void stop() {
    if (std::exchange(draining_, true)) return reactor_.stop();
    notify_manager("STOPPING=1");
    try {
      node_.stop_accepting();
    } catch (const sys::Error& error) {
      sys::log(LogLevel::warning, "new connections are still taken: {}", error.what());
    }
    const std::chrono::milliseconds drain = node_.config().drain;
    sys::log(LogLevel::info, "stopping: {} connection(s) have {} to end", connections(),
             config::format_duration(drain));
    await_drain(Steady::now() + drain);
  }

  /// Kernel services stay guarded for as long as the drain leaves time to hand them back.
  void await_drain(Steady::time_point deadline) {
    const Steady::time_point now = Steady::now();
    const bool drained = connections() == 0;
    if (!handed_back_ && (drained || now + handshake_grace >= deadline)) {
      const bool cookies_out = node_.hand_back();
      if (cookies_out) sys::log(LogLevel::info, "the kernel now answers its services' SYNs");
      handed_back_ = cookies_out ? now + handshake_grace : now;
    }
    // Posted, so that the outcome of the last `connect` is sent first.
    if (now >= deadline || (drained && now >= *handed_back_)) {
      return reactor_.post([this] { reactor_.stop(); });
    }
    drain_ = reactor_.after(20ms, [this, deadline] { await_drain(deadline); });
  }

  void fail(const std::string& why) {
    reactor_.post([why] { throw sys::Error(why); });
  }

  Source source_;
  Steady::time_point started_ = Steady::now();
  bool draining_ = false;
  std::optional<Steady::time_point> handed_back_;  ///< When the last hand-off is due.
  bool last_reload_succeeded_ = true;
  std::string last_tick_failure_;

  Reactor reactor_;
  std::vector<std::shared_ptr<Client>> witnesses_;
  std::array<sys::Fd, 2> locks_;
  sys::Fd signals_;
  keys::Keyring keyring_;
  Node node_;
  Commands commands_{reactor_, node_, keyring_, *this};
  std::unique_ptr<RequestServer> metrics_;
  std::optional<ControlServer> control_;
  Reactor::Subscription signalled_;
  Reactor::Subscription tick_;
  Reactor::Subscription drain_;
};

Daemon::Daemon(const config::Config& config, Source source)
    : life_(std::make_unique<Life>(config, std::move(source))) {}
Daemon::~Daemon() = default;

void Daemon::run() { life_->run(); }
void Daemon::request_stop() { life_->request_stop(); }

}  // namespace syngate::daemon
