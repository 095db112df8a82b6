#include "sys/thread.hpp"

#include <pthread.h>
#include <sys/eventfd.h>

#include <csignal>
#include <cstdlib>

#include "sys/error.hpp"
#include "sys/log.hpp"

namespace syngate::sys {
namespace {

/// A new thread inherits its maker's signal mask.
class SignalsBlocked {
 public:
  SignalsBlocked() {
    sigset_t blocked;
    sigfillset(&blocked);
    for (const int fault : {SIGSEGV, SIGBUS, SIGFPE, SIGILL}) sigdelset(&blocked, fault);
    pthread_sigmask(SIG_SETMASK, &blocked, &before_);
  }
  ~SignalsBlocked() { pthread_sigmask(SIG_SETMASK, &before_, nullptr); }

 private:
  sigset_t before_{};
};

}  // namespace

std::thread start_thread(const std::string& name, std::function<void()> body) {
  constexpr std::size_t longest_name = 15;
  const SignalsBlocked blocked;
  return std::thread([name, body = std::move(body)] {
    pthread_setname_np(pthread_self(), name.substr(0, longest_name).c_str());
    try {
      body();
    } catch (const std::exception& error) {
      log(LogLevel::error, "{} failed: {}", name, error.what());
      std::abort();
    }
  });
}

void pin_thread(std::thread& thread, unsigned cpu) {
  cpu_set_t set;
  CPU_ZERO(&set);
  if (cpu < CPU_SETSIZE) CPU_SET(cpu, &set);
  if (const int code = pthread_setaffinity_np(thread.native_handle(), sizeof set, &set)) {
    throw Error(fmt::format("run a worker on CPU {}", cpu), code,
                "Name only CPUs that this process may use.");
  }
}

Bell::Bell() : fd_(check(eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC), "make an eventfd")) {}

void Bell::ring() const { eventfd_write(fd_.get(), 1); }

void Bell::silence() const {
  eventfd_t rings = 0;
  eventfd_read(fd_.get(), &rings);
}

}  // namespace syngate::sys
