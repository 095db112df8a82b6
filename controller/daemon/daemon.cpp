#include "daemon/daemon.hpp"

#include <algorithm>
#include <array>
#include <csignal>
#include <filesystem>

#include "config/values.hpp"
#include "daemon/capabilities.hpp"
#include "daemon/commands.hpp"
#include "daemon/control_socket.hpp"
#include "daemon/flood_watch.hpp"
#include "daemon/hand_over.hpp"
#include "daemon/metrics.hpp"
#include "daemon/process.hpp"
#include "daemon/reload.hpp"
#include "daemon/retirement.hpp"
#include "daemon/take_over.hpp"
#include "daemon/upgrade.hpp"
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

constexpr std::array lock_names{"lock/run_dir", "lock/state_dir"};

std::string metrics_name(const Endpoint& address) { return "metrics/" + address.to_string(); }

/// Refuses what can be known before anything is made.
std::optional<Launcher> prepare_process(const config::Config& config, const Source& source) {
  for (const std::string& name : config.interfaces) sys::find_link(name);
  if (const std::string missing = missing_capabilities(); !missing.empty()) {
    throw sys::Error("attach to " + config.interface(), "this process lacks " + missing,
                     "Run as root.");
  }
  raise_descriptor_limit();
  if (source.command.empty() || ::getpid() == 1) return std::nullopt;
  return Launcher(source.command);
}

std::optional<TakeOver> begin_take_over(const config::Config& config, const Source& source) {
  sys::Fd channel = source.predecessor ? source.predecessor() : sys::Fd();
  if (!channel) return std::nullopt;
  return TakeOver(Channel(std::move(channel)), config);
}

std::array<sys::Fd, 2> take_folders(const config::Config& config, std::optional<TakeOver>& from) {
  if (from) return {from->take(lock_names[0]), from->take(lock_names[1])};
  return {lock_folder(config.run_dir, "run_dir"), lock_folder(config.state_dir, "state_dir")};
}

}  // namespace

class Daemon::Life final : public Lifecycle {
 public:
  Life(const config::Config& config, Source source)
      : source_(std::move(source)),
        launcher_(prepare_process(config, source_)),
        take_over_(begin_take_over(config, source_)),
        locks_(take_folders(config, take_over_)),
        signals_(catch_signals()),
        keyring_(config.keys, config.state_dir, wall_time()),
        node_(
            config, [this](const std::string& why) { fail(why); },
            take_over_ ? take_over_->inheritance() : nullptr) {
    drop_capabilities({source_.file, config.keys.secret_file, config.state_dir, config.run_dir},
                      std::ranges::any_of(config.services, has_unix_backend));
    node_.set_keys(keyring_, std::chrono::system_clock::now());
    sys::Fd control = take_over_ ? take_over_->take("control") : sys::Fd();
    take_over_ ? take_over(config) : apply(config);
    control_.emplace(reactor_, config.run_dir, command_handler(), std::move(control));
    signalled_ = reactor_.when_readable(signals_.get(), [this] { on_signal(); });
    schedule_tick();
  }

  bool run() {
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
    if (hand_over_) hand_over_->give_up("the daemon is ending");
    if (const std::size_t left = connections(); left > 0) {
      sys::log(LogLevel::warning, "resetting {} connection(s)", left);
    }
    return !retirement_;
  }

  void request_stop() {
    reactor_.post([this] { stop(); });
  }

  [[nodiscard]] Presence presence() const override { return {draining_, source_.file}; }

  [[nodiscard]] Snapshot snapshot() const override {
    Snapshot now = node_.snapshot();
    retirees_.add_to(now);
    now.uptime = Steady::now() - started_;
    now.secret_file_usable = keyring_.complaint().empty();
    now.last_reload_succeeded = last_reload_succeeded_;
    return now;
  }

  const SourceTable& sources() override { return floods_.sources(); }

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

  void require_settled() const override {
    if (hand_over_ || retirement_)
      throw sys::Error("the daemon is being replaced; try again in a moment");
  }

  [[nodiscard]] Json retired() const override { return retirees_.report(); }

  void begin_hand_over(sys::Fd channel) override {
    require_replaceable();
    sys::LentDescriptors descriptors{{lock_names[0], locks_[0].get()},
                                     {lock_names[1], locks_[1].get()},
                                     {"control", control_->socket()}};
    if (metrics_) descriptors[metrics_name(*node_.config().metrics)] = metrics_->socket();
    hand_over_.emplace(
        reactor_, node_, retirees_, Channel(std::move(channel)),
        Json{
            {"state_dir", std::filesystem::absolute(node_.config().state_dir)},
            {"started_nanoseconds", std::chrono::nanoseconds(started_.time_since_epoch()).count()}},
        std::move(descriptors),
        HandOver::Endings{[this](Channel next, pid_t pid) { retire(std::move(next), pid); },
                          [this] { hand_over_.reset(); }});
  }

  void upgrade(std::shared_ptr<Client> client) override {
    require_replaceable();
    if (upgrade_) throw sys::Error("upgrade", "another upgrade is under way");
    if (!launcher_) throw sys::Error("upgrade", "this daemon was not started by `syngate run`");
    upgrade_.emplace(reactor_, *launcher_, std::move(client), [this] { upgrade_.reset(); });
  }

  void end(std::shared_ptr<Client> witness) override {
    witnesses_.push_back(std::move(witness));
    sys::log(LogLevel::info, "detaching on request");
    if (!retirement_) notify_manager("STOPPING=1");
    reactor_.stop();
  }

 private:
  RequestServer::Handler command_handler() {
    return [this](auto line, const auto& client) { commands_.serve(line, client); };
  }

  void require_replaceable() const {
    require_settled();
    if (draining_)
      throw sys::Error("replace the daemon", "it is stopping", "Start it once it has ended.");
    if (::getpid() != 1) return;
    throw sys::Error("replace the daemon", "it is process 1, whose end would be that of all others",
                     "Run it under an init that outlives it.");
  }

  void take_over(const config::Config& config) {
    const Json& offer = take_over_->offer();
    started_ = Steady::time_point(
        std::chrono::nanoseconds(offer.at("started_nanoseconds").get<std::int64_t>()));
    node_.inherit(config, offer, take_over_->inheritance()->descriptors);
    take_over_->claim_queues();
    apply(config);
    node_.carry_live_settings(offer);
    if (const int number = take_signal(signals_); number == SIGINT || number == SIGTERM) {
      throw sys::Error("take over from the running daemon", "this process was told to stop");
    }
    take_over_->switch_over(node_, retirees_);
    sys::log(LogLevel::info, "took over from syngate {} (pid {})",
             offer.at("version").get<std::string>(), offer.at("pid").get<int>());
    take_over_->inheritance()->descriptors.clear();
    take_over_.reset();
    floods_.restart();
  }

  /// All that marks this process as the daemon is the successor's now.
  void retire(Channel successor, pid_t pid) {
    hand_over_.reset();
    notify_manager(fmt::format("MAINPID={}", pid));
    retirement_.emplace(reactor_, node_, successor_.emplace(std::move(successor)));
    node_.enter(dataplane::Phase::retired);
    retirees_.let_go();
    control_->stop_listening();
    if (metrics_) metrics_->stop_listening();
    commands_.end_trace();
    tick_.reset();
    launcher_.reset();
    locks_ = {};
    sys::log(LogLevel::info,
             "process {} has taken over; this one serves its {} connection(s) until they end", pid,
             connections());
    try {
      retired_control_.emplace(reactor_, node_.config().run_dir, command_handler(), sys::Fd(),
                               retired_socket(node_.gate().generations().own().number));
    } catch (const sys::Error& error) {
      sys::log(LogLevel::warning, "`syngate connections` will not list them: {}", error.what());
    }
    if (upgrade_) upgrade_->succeed(pid, connections());
    upgrade_.reset();
  }

  [[nodiscard]] config::Config read_again() const {
    require_settled();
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
      metrics = serve_metrics(
          *config.metrics, reactor_, [this] { return snapshot(); },
          take_over_ ? take_over_->take(metrics_name(*config.metrics)) : sys::Fd());
    }
    node_.apply(config);
    if (metrics || !config.metrics) metrics_ = std::move(metrics);
    keyring_ = std::move(keyring);
    node_.set_keys(keyring_, std::chrono::system_clock::now());
    floods_.tick();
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
      floods_.tick();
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
    if (number != SIGHUP || retirement_) return;
    try {
      reload();
    } catch (const std::exception&) {
      return;  // It is logged, and there is nobody else to tell.
    }
  }

  std::size_t connections() {
    return retirees_.connections() + (node_.engine() ? node_.engine()->usage().connections : 0);
  }

  void stop() {
    if (std::exchange(draining_, true)) return reactor_.stop();
    if (retirement_) {
      drain_ = reactor_.after(node_.config().drain, [this] { reactor_.stop(); });
      return;
    }
    if (hand_over_) hand_over_->give_up("the daemon is stopping");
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

  std::optional<Launcher> launcher_;
  Reactor reactor_;
  std::vector<std::shared_ptr<Client>> witnesses_;
  // The other process takes the closing of these two for the end of this one's workers.
  std::optional<TakeOver> take_over_;
  std::optional<Channel> successor_;
  std::array<sys::Fd, 2> locks_;
  sys::Fd signals_;
  keys::Keyring keyring_;
  Node node_;
  Retirees retirees_{reactor_, node_};
  FloodWatch floods_{reactor_, node_};
  Commands commands_{reactor_, node_, keyring_, *this};
  std::unique_ptr<RequestServer> metrics_;
  std::optional<ControlServer> control_;
  std::optional<ControlServer> retired_control_;
  std::optional<HandOver> hand_over_;
  std::optional<Upgrade> upgrade_;
  std::optional<Retirement> retirement_;
  Reactor::Subscription signalled_;
  Reactor::Subscription tick_;
  Reactor::Subscription drain_;
};

Daemon::Daemon(const config::Config& config, Source source)
    : life_(std::make_unique<Life>(config, std::move(source))) {}
Daemon::~Daemon() = default;

bool Daemon::run() { return life_->run(); }
void Daemon::request_stop() { life_->request_stop(); }

}  // namespace syngate::daemon
