#include "daemon/process.hpp"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <csignal>
#include <cstdlib>
#include <thread>

#include "sys/error.hpp"
#include "sys/file.hpp"

namespace syngate::daemon {

sys::Fd lock_folder(const std::string& folder, const std::string& role) {
  sys::make_directory(folder);
  const std::string path = folder + "/." + role + ".lock";
  sys::Fd lock(sys::check(::open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600),
                          "open " + path));
  // A daemon that was just killed holds the lock until the kernel has closed its sockets.
  for (int tries = 0; ::flock(lock.get(), LOCK_EX | LOCK_NB) != 0; ++tries) {
    if (errno != EWOULDBLOCK) throw sys::Error("lock " + path, errno);
    if (tries == 200) {
      throw sys::Error("use " + folder, "another syngate is already running there",
                       "Stop it first; a daemon for another interface needs its own " + role + ".");
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
  return lock;
}

sys::Fd catch_signals() {
  sigset_t signals;
  sigemptyset(&signals);
  for (const int number : {SIGHUP, SIGINT, SIGTERM}) sigaddset(&signals, number);
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  std::signal(SIGPIPE, SIG_IGN);
  return sys::Fd(sys::check(::signalfd(-1, &signals, SFD_NONBLOCK | SFD_CLOEXEC), "catch signals"));
}

int take_signal(const sys::Fd& signals) {
  signalfd_siginfo info{};
  return ::read(signals.get(), &info, sizeof info) > 0 ? static_cast<int>(info.ssi_signo) : 0;
}

void raise_descriptor_limit() {
  rlimit limit{};
  sys::check(::getrlimit(RLIMIT_NOFILE, &limit), "read the limit of open files");
  limit.rlim_cur = limit.rlim_max;
  sys::check(::setrlimit(RLIMIT_NOFILE, &limit), "raise the limit of open files");
}

void notify_manager(std::string_view state) {
  const char* const variable = std::getenv("NOTIFY_SOCKET");
  const std::string_view name = variable == nullptr ? "" : variable;
  sockaddr_un address{.sun_family = AF_UNIX};
  if (name.empty() || name.size() > sizeof address.sun_path) return;
  name.copy(address.sun_path, name.size());
  if (name.front() == '@') address.sun_path[0] = '\0';
  const sys::Fd socket(::socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  ::sendto(socket.get(), state.data(), state.size(), MSG_DONTWAIT,
           reinterpret_cast<const sockaddr*>(&address),
           static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + name.size()));
}

}  // namespace syngate::daemon
