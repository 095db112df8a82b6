#include "net/daemon.hpp"

#include <fmt/core.h>
#include <gtest/gtest.h>
#include <nlohmann/json.hpp>

#include <cstdio>
#include <cstdlib>
#include <exception>

namespace syngate::net {
namespace {

std::optional<std::uint64_t> sum_of(const nlohmann::json& node, const std::string& key) {
  std::optional<std::uint64_t> sum;
  for (const auto& [name, value] : node.items()) {
    if (name == key && value.is_number()) {
      sum = sum.value_or(0) + value.get<std::uint64_t>();
    } else if (const auto inner = value.is_object() ? sum_of(value, key) : std::nullopt) {
      sum = sum.value_or(0) + *inner;
    }
  }
  return sum;
}

std::string nonzero_counters(const nlohmann::json& stats) {
  std::string text;
  const auto flat = stats.flatten();
  for (const auto& [name, value] : flat.items()) {
    if (value != 0 && !value.is_null()) text += fmt::format(" {}={}", name.substr(1), value.dump());
  }
  return text;
}

bool has_sanitizer_report(const std::string& log) {
  return log.find("Sanitizer") != std::string::npos ||
         log.find("runtime error:") != std::string::npos;
}

}  // namespace

std::string syngate_binary() {
  const char* other = std::getenv("SYNGATE_BINARY");
  return other != nullptr ? other : SYNGATE_BINARY;
}

Daemon::Daemon(const Namespace& where, const std::string& config, DaemonOptions options)
    : where_(where), options_(std::move(options)) {
  configure(config);
  if (options_.start) start();
}

Daemon::~Daemon() {
  const auto failed = [] { return std::uncaught_exceptions() > 0 || testing::Test::HasFailure(); };
  try {
    if (failed() && process_ && process_->running()) {
      fmt::print(stderr, "syngate's counters:{}\n", nonzero_counters(json({"stats"})));
    }
    stop();
    await_retired();
  } catch (const std::exception& error) {
    ADD_FAILURE() << error.what();
  }
  if (failed()) std::fputs(("syngate's log:\n" + earlier_log_).c_str(), stderr);
}

void Daemon::configure(const std::string& config) const {
  const std::string top = "\n" + config.substr(0, config.find("[["));
  std::string file;
  const auto set_default = [&](const std::string& key, const std::string& value) {
    if (top.find("\n" + key + " ") == std::string::npos &&
        top.find("\n" + key + "=") == std::string::npos) {
      file += fmt::format("{} = \"{}\"\n", key, value);
    }
  };
  set_default("interface", options_.interface);
  set_default("state_dir", state_dir());
  set_default("run_dir", run_dir());
  set_default("drain", "0s");
  const char* attach = std::getenv("SYNGATE_TEST_ATTACH");
  set_default("attach", attach != nullptr ? attach : "native");
  write_file(config_path(), file + config + "\n");
}

void Daemon::start() { launch({"run"}); }

void Daemon::replace() {
  if (process_) retired_.push_back(std::move(process_));
  launch({"run", "--replace"});
}

std::size_t Daemon::await_retired() {
  auto all = std::exchange(retired_, {});
  for (auto& process : all) EXPECT_EQ(reap(std::move(process)).status, 0) << "a retired process";
  return all.size();
}

void Daemon::launch(const std::vector<std::string>& words) {
  std::vector<std::string> argv = options_.wrapper;
  for (auto& word : command(words)) argv.push_back(std::move(word));
  process_ = std::make_unique<Process>(where_, argv, options_.launch);
  // Under emulation, asking in vain at each poll would cost as much as the start itself.
  unsigned polls = 0;
  const auto answers = [&] {
    const bool likely = process_->err().find("serving on") != std::string::npos;
    return (likely || (retired_.empty() && ++polls % 30 == 0)) && cli({"status"}).status == 0;
  };
  const auto settled = [&] { return !process_->running() || answers(); };
  if (eventually(settled, patience * 2) && process_->running()) return;
  process_->signal(SIGKILL);
  const Outcome outcome = wait();
  throw sys::Error(fmt::format("syngate did not start (status {}):\n{}{}", outcome.status,
                               outcome.out, outcome.err));
}

std::vector<std::string> Daemon::guarded() const {
  std::vector<std::string> endpoints;
  const nlohmann::json status = json({"status"});
  for (const nlohmann::json& service : status.at("services")) {
    for (const nlohmann::json& one : service.value("listeners", nlohmann::json::array())) {
      if (one.at("kind") != "none" && one.at("obstacle").is_null())
        endpoints.push_back(one.at("endpoint"));
    }
  }
  return endpoints;
}

bool Daemon::guards_a_listener() const {
  return eventually([&] { return !guarded().empty(); });
}

Outcome Daemon::wait() { return reap(std::move(process_)); }

Outcome Daemon::reap(std::unique_ptr<Process> process) {
  if (!process) throw sys::Error("syngate is not running");
  const Outcome outcome = process->wait();
  earlier_log_ += outcome.out + outcome.err;
  EXPECT_FALSE(has_sanitizer_report(outcome.err)) << outcome.err;
  return outcome;
}

void Daemon::stop() {
  if (!process_) return;
  EXPECT_TRUE(process_->running()) << "syngate ended unasked";
  process_->signal(SIGTERM);
  EXPECT_EQ(wait().status, 0) << "syngate's exit status";
}

void Daemon::kill() {
  if (process_) process_->signal(SIGKILL);
  EXPECT_EQ(wait().status, 128 + SIGKILL) << "syngate ended before it was killed";
}

std::vector<std::string> Daemon::command(const std::vector<std::string>& words) const {
  std::vector<std::string> argv{syngate_binary(), "-c", config_path()};
  argv.insert(argv.end(), words.begin(), words.end());
  return argv;
}

Outcome Daemon::cli(const std::vector<std::string>& words, const std::string& input) const {
  Outcome outcome = where_.exec(command(words), {.input = input});
  EXPECT_FALSE(has_sanitizer_report(outcome.err)) << outcome.err;
  return outcome;
}

std::string Daemon::must(const std::vector<std::string>& words) const {
  const Outcome outcome = cli(words);
  if (outcome.status != 0) {
    throw sys::Error(
        fmt::format("syngate {} exited {}: {}", words.at(0), outcome.status, outcome.err));
  }
  return outcome.out;
}

nlohmann::json Daemon::json(std::vector<std::string> words) const {
  words.emplace_back("--json");
  return nlohmann::json::parse(must(words));
}

std::uint64_t Daemon::counter(const std::string& name) const {
  const nlohmann::json stats = json({"stats"});
  if (name.starts_with('/')) {
    return stats.at(nlohmann::json::json_pointer(name)).get<std::uint64_t>();
  }
  if (const auto sum = sum_of(stats, name)) return *sum;
  throw sys::Error("syngate has no counter " + name);
}

bool Daemon::reaches(const std::string& name, std::uint64_t least) const {
  return eventually([&] { return counter(name) >= least; });
}

std::string Daemon::log() const {
  return process_ ? earlier_log_ + process_->out() + process_->err() : earlier_log_;
}

}  // namespace syngate::net
