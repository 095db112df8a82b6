// The built syngate, running in a namespace with a configuration and folders of its own.
#pragma once

#include <nlohmann/json_fwd.hpp>

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "net/files.hpp"
#include "net/network.hpp"
#include "net/process.hpp"

namespace syngate::net {

/// The path of build/syngate, or $SYNGATE_BINARY if that is set.
std::string syngate_binary();

struct DaemonOptions {
  std::string interface = server_device;
  bool start = true;
  /// As under `ip netns exec`. Turn `own_sysfs` off for a daemon that needs cgroupfs.
  Launch launch{.own_sysfs = true};
  std::vector<std::string> wrapper;  ///< Runs the daemon, such as {"prlimit", "--nofile=64"}.
};

/// Fails the test if the daemon dies unasked, does not exit 0 when stopped, or prints a sanitizer
/// report. When the test has failed, it prints the daemon's log and counters.
class Daemon {
 public:
  /// `config` is TOML. `interface`, `state_dir`, `run_dir`, a drain time of zero and native XDP, or
  /// the mode in $SYNGATE_TEST_ATTACH, are put before it, each unless it sets that key itself.
  Daemon(const Namespace& where, const std::string& config, DaemonOptions options = {});
  Daemon(const Daemon&) = delete;
  Daemon& operator=(const Daemon&) = delete;
  ~Daemon();

  /// Returns once `status` succeeds. Throws, with the log, if the daemon exits instead.
  void start();
  /// The same with `run --replace`. The earlier process, if any, is kept as a retired one.
  void replace();
  /// Waits for the retired processes, each of which must exit 0, and returns their number.
  std::size_t await_retired();
  /// Sends SIGTERM and waits.
  void stop();
  /// Sends SIGKILL and waits.
  void kill();
  /// Writes the file anew, as the constructor does. The daemon is not told.
  void configure(const std::string& config) const;

  /// The command line `syngate -c FILE words...`.
  [[nodiscard]] std::vector<std::string> command(const std::vector<std::string>& words) const;
  /// Runs that command in the daemon's namespace.
  [[nodiscard]] Outcome cli(const std::vector<std::string>& words,
                            const std::string& input = {}) const;
  /// The same, but returns the output and throws unless it exits 0.
  std::string must(const std::vector<std::string>& words) const;
  /// The same with `--json`, parsed.
  [[nodiscard]] nlohmann::json json(std::vector<std::string> words) const;

  /// From `stats --json`: the sum of the numbers with this key, or the number at this JSON pointer
  /// if it starts with a slash. Throws if there is none.
  [[nodiscard]] std::uint64_t counter(const std::string& name) const;
  /// Waits for counter(name) to be at least `least`.
  [[nodiscard]] bool reaches(const std::string& name, std::uint64_t least = 1) const;

  /// The endpoints of the kernel listeners for which the gate can answer, as of the last second.
  [[nodiscard]] std::vector<std::string> guarded() const;
  /// Waits for one. A new listener that takes only Linux's cookie needs the daemon's attention.
  [[nodiscard]] bool guards_a_listener() const;

  /// Of every start so far.
  [[nodiscard]] std::string log() const;
  /// For a test that waits for the exit itself, which the fixture then does not judge.
  Outcome wait();
  [[nodiscard]] Process& process() { return *process_; }
  [[nodiscard]] const TempDir& folder() const { return folder_; }
  [[nodiscard]] std::string config_path() const { return folder_ / "syngate.toml"; }
  [[nodiscard]] std::string state_dir() const { return folder_ / "state"; }
  [[nodiscard]] std::string run_dir() const { return folder_ / "run"; }

 private:
  void launch(const std::vector<std::string>& words);
  Outcome reap(std::unique_ptr<Process> process);

  const Namespace& where_;
  DaemonOptions options_;
  TempDir folder_;
  std::unique_ptr<Process> process_;
  std::vector<std::unique_ptr<Process>> retired_;
  std::string earlier_log_;
};

}  // namespace syngate::net
