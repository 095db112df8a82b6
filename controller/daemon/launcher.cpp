#include "daemon/launcher.hpp"

#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <algorithm>
#include <csignal>
#include <cstdlib>
#include <functional>

#include "config/config.hpp"
#include "sys/error.hpp"

namespace syngate::daemon {
namespace {

constexpr const char* report_variable = "SYNGATE_REPORT_FD";

/// Runs `work` in an orphan, since systemd hears only of the end of its own children.
void run_detached(const std::function<void()>& work) {
  const pid_t child = sys::check(::fork(), "start a process");
  if (child != 0) return static_cast<void>(::waitpid(child, nullptr, 0));
  try {
    if (::fork() == 0) work();
  } catch (const std::exception&) {
    ::_exit(1);
  }
  ::_exit(0);
}

void become_successor(std::vector<std::string>& command, sys::Fd report) {
  std::vector<char*> words;
  words.reserve(command.size() + 1);
  for (std::string& word : command) words.push_back(word.data());
  words.push_back(nullptr);
  ::fcntl(report.get(), F_SETFD, 0);
  ::setenv(report_variable, std::to_string(report.get()).c_str(), 1);
  ::execv(words[0], words.data());
  const sys::Error error("run " + command[0], errno);
  Channel(std::move(report)).send({{"error", error.what()}, {"exit", 1}});
}

void serve_launches(std::vector<std::string>& command, Channel& channel) {
  ::prctl(PR_SET_NAME, "syngate-launch");
  sigset_t signals;
  sigemptyset(&signals);
  for (const int number : {SIGHUP, SIGINT}) sigaddset(&signals, number);
  sigprocmask(SIG_BLOCK, &signals, nullptr);  // They are meant for the daemon.
  const auto own = static_cast<unsigned>(channel.fd());
  ::close_range(STDERR_FILENO + 1, own - 1, 0);
  ::close_range(own + 1, ~0U, 0);
  while (!channel.closed()) {
    auto request = channel.await(std::chrono::hours(24));
    if (!request) continue;
    run_detached([&] { become_successor(command, sys::take(request->descriptors, "report")); });
  }
}

}  // namespace

Launcher::Launcher(std::vector<std::string> command) {
  if (std::ranges::count(command, "--replace") == 0) command.emplace_back("--replace");
  auto ends = Channel::pair();
  run_detached([&] { serve_launches(command, ends.second); });
  channel_ = std::move(ends.first);
}

Channel Launcher::launch() const {
  auto ends = Channel::pair();
  if (!channel_ || !channel_->send(Json::object(), {{"report", ends.second.fd()}})) {
    throw sys::Error("start the installed program", "the daemon's launcher has been killed",
                     "Use `syngate run --replace`.");
  }
  return std::move(ends.first);
}

StartReport::StartReport() {
  const char* const variable = std::getenv(report_variable);
  if (variable == nullptr) return;
  const auto fd = static_cast<int>(std::strtol(variable, nullptr, 10));
  ::unsetenv(report_variable);
  if (fd > STDERR_FILENO && ::fcntl(fd, F_SETFD, FD_CLOEXEC) == 0) channel_.emplace(sys::Fd(fd));
}

void StartReport::fail(const std::exception& error) const {
  if (channel_) channel_->send({{"error", error.what()}, {"exit", exit_code_of(error)}});
}

int exit_code_of(const std::exception& error) {
  if (dynamic_cast<const config::Error*>(&error) != nullptr) return 2;
  return dynamic_cast<const sys::Unsupported*>(&error) != nullptr ? 3 : 1;
}

}  // namespace syngate::daemon
